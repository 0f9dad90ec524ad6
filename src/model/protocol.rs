//! The control socket's protocol: one line of JSON in, and lines of JSON out until the socket closes.
//!
//! | Request | Reply |
//! | --- | --- |
//! | `Status` | a [`Status`](super::status::Status) |
//! | `Metrics` | a [`MetricsPage`] |
//! | `Events` | an [`Event`] on each line |
//! | any other | an [`Answer`] |
//!
//! Any request may get a [`Refusal`] instead. `keepalivedctl` meets an older daemon during every upgrade,
//! so requests and fields are only ever added. Replies declare their fields in alphabetical order, which
//! is their order in the JSON.

use std::net::SocketAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use super::json::to_json;
use super::pool::{Admin, Order};

pub const RUN_DIRECTORY: &str = "/run/keepalived-rs";
/// keepalived does not use this folder, so platforms treat it as theirs. They wipe it, share it and mount over it.
pub const SHARED_DIRECTORY: &str = "/run/keepalived";
pub const SOCKET: &str = "/run/keepalived/control.sock";

/// Every daemon has a socket in its own folder, too. Its name ends so, with the number of the network namespace.
pub fn own_socket_name(namespace: u64) -> String {
    format!("net{namespace}.sock")
}

/// Joins a request to its reply inside the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub usize);

/// A real server, in one service or in all that have it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub server: String,
    #[serde(default, deserialize_with = "or_default")]
    pub service: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Status,
    Metrics,
    Events {
        follow: bool,
    },
    /// With no name, for all instances.
    Yield {
        name: Option<String>,
        force: bool,
    },
    /// With no name, for all instances.
    Resume {
        name: Option<String>,
    },
    Order {
        target: Target,
        order: Order,
        force: bool,
    },
    Check(Target),
    Reload {
        dry_run: bool,
    },
    Restart,
}

/// A request as the socket carries it.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
enum Command {
    Status,
    Metrics,
    Events {
        #[serde(default, deserialize_with = "or_default")]
        follow: bool,
    },
    Yield(Forced<Selection>),
    Resume(Selection),
    Enable(Target),
    Drain(Forced<Target>),
    Disable(Target),
    Weight(Forced<Weighted>),
    Check(Target),
    Reload {
        #[serde(default, deserialize_with = "or_default")]
        dry_run: bool,
    },
    Restart,
}

#[derive(Serialize, Deserialize)]
struct Forced<T> {
    #[serde(flatten)]
    subject: T,
    #[serde(default, deserialize_with = "or_default", skip_serializing_if = "std::ops::Not::not")]
    force: bool,
}

#[derive(Serialize, Deserialize)]
struct Weighted {
    #[serde(flatten)]
    target: Target,
    weight: Option<u32>,
}

/// `all` must be spelt out, so that a forgotten name does not move every instance.
#[derive(Serialize, Deserialize)]
struct Selection {
    #[serde(default, deserialize_with = "or_default")]
    all: bool,
    #[serde(default, deserialize_with = "or_default")]
    name: Option<String>,
}

impl Selection {
    fn of(name: Option<String>) -> Selection {
        Selection { all: name.is_none(), name }
    }
}

/// An optional field that is null, or of another type, counts as missing.
fn or_default<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(field: D) -> Result<T, D::Error> {
    Ok(T::deserialize(Value::deserialize(field)?).unwrap_or_default())
}

impl Request {
    pub fn admin(target: Target, admin: Admin) -> Request {
        Request::Order { target, order: Order::Admin(admin), force: false }
    }

    pub fn to_line(&self) -> String {
        let command = match self.clone() {
            Request::Status => Command::Status,
            Request::Metrics => Command::Metrics,
            Request::Events { follow } => Command::Events { follow },
            Request::Yield { name, force } => Command::Yield(Forced { subject: Selection::of(name), force }),
            Request::Resume { name } => Command::Resume(Selection::of(name)),
            Request::Order { target, order, force } => match order {
                Order::Admin(Admin::Enabled) => Command::Enable(target),
                Order::Admin(Admin::Drained) => Command::Drain(Forced { subject: target, force }),
                Order::Admin(Admin::Disabled) => Command::Disable(target),
                Order::Weight(weight) => Command::Weight(Forced { subject: Weighted { target, weight }, force }),
            },
            Request::Check(target) => Command::Check(target),
            Request::Reload { dry_run } => Command::Reload { dry_run },
            Request::Restart => Command::Restart,
        };
        // A `Value` sorts the tag in among the other keys.
        to_line(&serde_json::json!(command))
    }

    pub fn parse(line: &[u8]) -> Option<Request> {
        // Left to itself, serde would take an array too.
        let object: Map<String, Value> = serde_json::from_slice(line).ok()?;
        Some(match Command::deserialize(Value::Object(object)).ok()? {
            Command::Status => Request::Status,
            Command::Metrics => Request::Metrics,
            Command::Events { follow } => Request::Events { follow },
            Command::Yield(Forced { subject: Selection { all: true, .. }, force }) => {
                Request::Yield { name: None, force }
            }
            Command::Yield(Forced { subject, force }) => Request::Yield { name: Some(subject.name?), force },
            Command::Resume(Selection { all: true, .. }) => Request::Resume { name: None },
            Command::Resume(Selection { name, .. }) => Request::Resume { name: Some(name?) },
            Command::Enable(target) => Request::admin(target, Admin::Enabled),
            Command::Disable(target) => Request::admin(target, Admin::Disabled),
            Command::Drain(Forced { subject, force }) => {
                Request::Order { target: subject, order: Order::Admin(Admin::Drained), force }
            }
            Command::Weight(Forced { subject: Weighted { target, weight }, force }) => {
                Request::Order { target, order: Order::Weight(weight), force }
            }
            Command::Check(target) => Request::Check(target),
            Command::Reload { dry_run } => Request::Reload { dry_run },
            Command::Restart => Request::Restart,
        })
    }
}

/// The reply to a request that changes or tries something.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub checks: Vec<CheckReport>,
    /// Why the request failed.
    pub error: Option<String>,
    /// The instances that the request applies to.
    pub instances: Vec<String>,
    /// Text for the operator, whether or not the request failed.
    pub lines: Vec<String>,
    /// The servers that the request applies to.
    pub servers: Vec<ServerName>,
}

/// One real server of one service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerName {
    pub server: SocketAddr,
    pub service: String,
}

/// The result of a check that an operator has asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckReport {
    pub expected: String,
    pub got: String,
    /// The check's keyword, such as `TCP_CHECK`.
    pub kind: String,
    pub latency_ms: f64,
    pub passed: bool,
    pub server: SocketAddr,
    pub service: String,
}

/// The reply to a request that has failed. An [`Answer`] with an error reads as one too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub error: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lines: Vec<String>,
}

impl Refusal {
    pub fn new(error: &str) -> Refusal {
        Refusal { error: error.into(), lines: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetricsPage {
    pub text: String,
}

/// A change, with its cause.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub subject: String,
    pub text: String,
    /// In Unix seconds.
    pub time: u64,
}

/// A message as the socket carries it.
pub fn to_line(message: &impl Serialize) -> String {
    to_json(message).expect("a message has only strings as keys") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_read_and_written_as_released() {
        let anywhere = Target { server: "192.0.2.1:80".into(), service: None };
        let in_one = Target { server: "192.0.2.1".into(), service: Some("web".into()) };
        for (request, line) in [
            (Request::Status, r#"{"command":"status"}"#),
            (Request::Metrics, r#"{"command":"metrics"}"#),
            (Request::Events { follow: true }, r#"{"command":"events","follow":true}"#),
            (Request::Yield { name: Some("A".into()), force: false }, r#"{"all":false,"command":"yield","name":"A"}"#),
            (Request::Yield { name: None, force: false }, r#"{"all":true,"command":"yield","name":null}"#),
            (Request::Resume { name: Some("A".into()) }, r#"{"all":false,"command":"resume","name":"A"}"#),
            (Request::Resume { name: None }, r#"{"all":true,"command":"resume","name":null}"#),
            (
                Request::admin(anywhere.clone(), Admin::Enabled),
                r#"{"command":"enable","server":"192.0.2.1:80","service":null}"#,
            ),
            (
                Request::admin(in_one.clone(), Admin::Drained),
                r#"{"command":"drain","server":"192.0.2.1","service":"web"}"#,
            ),
            (Request::admin(in_one, Admin::Disabled), r#"{"command":"disable","server":"192.0.2.1","service":"web"}"#),
            (Request::Check(anywhere), r#"{"command":"check","server":"192.0.2.1:80","service":null}"#),
            (Request::Reload { dry_run: true }, r#"{"command":"reload","dry_run":true}"#),
            (Request::Restart, r#"{"command":"restart"}"#),
        ] {
            assert_eq!(request.to_line(), format!("{line}\n"));
            assert_eq!(Request::parse(line.as_bytes()), Some(request));
        }
    }

    #[test]
    fn a_request_may_leave_out_its_options_but_not_its_subject() {
        for (line, request) in [
            (r#"{"command":"reload"}"#, Some(Request::Reload { dry_run: false })),
            (r#"{"command":"events","follow":null}"#, Some(Request::Events { follow: false })),
            (r#"{"command":"status","new":1}"#, Some(Request::Status)),
            (r#"{"command":"yield"}"#, None),
            (r#"{"command":"resume","all":false}"#, None),
            (r#"{"command":"drain"}"#, None),
            (r#"{"command":"new"}"#, None),
            (r#"["restart"]"#, None),
        ] {
            assert_eq!(Request::parse(line.as_bytes()), request, "{line}");
        }
    }

    #[test]
    fn replies_are_read_and_written_as_released() {
        fn assert_kept<T: Serialize + DeserializeOwned>(line: &str) {
            assert_eq!(to_line(&serde_json::from_str::<T>(line).unwrap()), format!("{line}\n"));
        }
        assert_kept::<Answer>(concat!(
            r#"{"checks":[{"expected":"a connection","got":"connection refused","kind":"TCP_CHECK","#,
            r#""latency_ms":0.25,"passed":false,"server":"[2001:db8::1]:80","service":"web"}],"error":null,"#,
            r#""instances":["A"],"lines":["a line"],"servers":[{"server":"[2001:db8::1]:80","service":"web"}]}"#,
        ));
        assert_kept::<Refusal>(r#"{"error":"the daemon is busy"}"#);
        assert_kept::<MetricsPage>(r#"{"text":"keepalived_reloads_total 0\n"}"#);
        assert_kept::<Event>(r#"{"subject":"daemon","text":"running","time":1700000000}"#);
    }
}
