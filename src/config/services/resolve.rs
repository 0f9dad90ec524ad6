//! What a virtual server's keywords mean together, and how options pass down to its checks.

use std::collections::HashSet;

use super::group::Selector;
use super::keywords::{DEFAULT_PERSISTENCE, RealDraft, ServiceDraft, Shared};
use crate::config::args::{Args, Context, Parsed};
use crate::config::checks::{CheckDraft, Inherited};
use crate::config::diagnostic::{note, warning};
use crate::model::config::{Method, RealServer};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{Destination, Forwarding, ONE_PACKET, ServiceKey};

impl ServiceDraft {
    /// keepalived takes UDP, which can only have worked for a UDP service.
    pub fn guess_protocol(&mut self, selectors: &[Selector], args: &mut Args<'_, '_>) {
        let has_address = selectors.iter().any(|selector| matches!(selector, Selector::Address(_)));
        if self.protocol.is_some() || !has_address {
            return;
        }
        let mut checks = self.reals.iter().flat_map(|real| &real.checks);
        let checked_over_udp = checks.any(|check| matches!(check.method, Method::Udp(_) | Method::Dns(_)));
        let one_packet = self.server.policy.flags & ONE_PACKET != 0;
        let protocol = if checked_over_udp || one_packet { Protocol::Udp } else { Protocol::Tcp };
        self.protocol = Some(protocol);
        args.report(note(
            format!("there is no protocol, so it is {protocol}"),
            "keepalived would take udp, so add a 'protocol' line",
        ));
    }

    /// The family that `ip_family` gives, or else that of the first real server.
    fn main_family(&self) -> Family {
        let of_servers = self.reals.first().map(|real| Family::of(real.server.destination.address.ip()));
        self.family.or(of_servers).unwrap_or_default()
    }

    pub fn choose_keys(&mut self, selectors: &[Selector], shared: &Shared) {
        let protocol = self.protocol.unwrap_or_default();
        let family = self.main_family();
        let key = |selector: &Selector| match *selector {
            Selector::Address(address) => ServiceKey::Address(protocol, address),
            Selector::Mark(mark, stated) => ServiceKey::Mark(stated.unwrap_or(family), mark),
        };
        let keys = &mut self.server.keys;
        *keys = selectors.iter().map(key).collect();
        // A group may list both families, for one virtual server of each. Only tunnels serve both.
        let is_tunnelled =
            |real: &RealDraft| matches!(real.shared.forwarding.or(shared.forwarding), Some(Forwarding::Tunnel { .. }));
        if !self.reals.iter().all(is_tunnelled) && keys.iter().any(|key| key.family() == family) {
            keys.retain(|key| key.family() == family);
        }
    }

    pub fn choose_names(&mut self, group: Option<&str>) {
        let protocol = self.protocol.unwrap_or_default();
        let family = self.main_family();
        let server = &mut self.server;
        if let Some(group) = group {
            server.name = format!("group:{group}/{protocol}{}", family.pick("", "6"));
            server.label = format!("[{group}]:0");
        } else if let Some(key) = server.keys.first() {
            server.name = key.to_string();
            server.label = match key {
                ServiceKey::Address(_, address) => format!("[{}]:{protocol}:{}", address.ip(), address.port()),
                ServiceKey::Mark(_, mark) => format!("FWM {mark}"),
            };
        }
    }

    pub fn settle_policy(&mut self, args: &mut Args<'_, '_>) {
        let server = &mut self.server;
        let policy = &mut server.policy;
        let any_port =
            server.keys.iter().any(|key| matches!(key, ServiceKey::Address(_, address) if address.port() == 0));
        if policy.persistence == 0 && (any_port || policy.granularity.is_some()) {
            args.report(note(
                "a service with no port or with persistence_granularity is persistent, for 360 s",
                "set persistence_timeout to change that",
            ));
            policy.persistence = DEFAULT_PERSISTENCE;
        }
        let narrowest = server.keys.iter().map(|key| key.family()).min().unwrap_or(Family::V4);
        policy.granularity = match policy.granularity {
            Some(length) if length >= narrowest.bits() => None,
            // The kernel refuses a length of 0 for IPv6.
            Some(0) if narrowest == Family::V6 => Some(1),
            other => other,
        };
        let not_udp = |key: &ServiceKey| matches!(key, ServiceKey::Address(protocol, _) if *protocol != Protocol::Udp);
        if policy.flags & ONE_PACKET != 0 && server.keys.iter().any(not_udp) {
            args.report(warning("'ops' is ignored, because it works only for UDP", "remove it, or set 'protocol UDP'"));
            policy.flags &= !ONE_PACKET;
        }
    }

    /// Call it once the servers are settled.
    pub fn settle_quorum(&mut self, args: &mut Args<'_, '_>) {
        let server = &mut self.server;
        let primaries = server.servers.iter().filter(|real| !real.backup);
        let total = primaries.map(|real| real.destination.weight).fold(0, u32::saturating_add).max(1);
        if server.quorum > total {
            server.quorum = total;
            args.report(warning(
                format!("the quorum is above the servers' total weight, and becomes {total}"),
                "lower it",
            ));
        }
        if server.hysteresis >= server.quorum {
            server.hysteresis = server.quorum - 1;
            let cause = format!("hysteresis must be below the quorum, and becomes {}", server.hysteresis);
            args.report(warning(cause, "lower it"));
        }
    }

    pub fn settle_servers(&mut self, shared: &Shared, inherited: &Inherited, args: &mut Args<'_, '_>) {
        self.server.mail = shared.mail.or(args.context.config.global.mail_checks).unwrap_or(false);
        let forwarding = shared.forwarding.unwrap_or_default();
        if let Some(address) = self.sorry {
            let forwarding = self.sorry_forwarding.unwrap_or(forwarding);
            match self.fit(Destination { forwarding, ..Destination::at(address) }) {
                Ok(sorry) => self.server.sorry = Some(sorry),
                Err(problem) => args.report(problem),
            }
        }
        let usual_weight = shared.weight.filter(|weight| *weight > 0);
        if usual_weight != shared.weight {
            args.report(warning("'weight 0' on a virtual server is ignored", "put it on the real servers"));
        }
        let mut seen = HashSet::with_capacity(self.reals.len());
        self.server.servers.reserve_exact(self.reals.len());
        for real in std::mem::take(&mut self.reals) {
            let forwarding = real.shared.forwarding.unwrap_or(forwarding);
            let weight = real.shared.weight.or(usual_weight).unwrap_or(real.server.destination.weight);
            match self.fit(Destination { forwarding, weight, ..real.server.destination }) {
                Ok(fitted) if seen.insert(fitted.address) => {
                    self.server.servers.push(real.finish(fitted, shared, inherited, args.context));
                }
                Ok(Destination { address, .. }) => {
                    let cause = format!("real server {address} is already in this pool, so this block is skipped");
                    args.context.findings.add(real.at, warning(cause, "remove it"));
                }
                Err(problem) => args.context.findings.add(real.at, problem),
            }
        }
    }

    /// Call it once the servers are settled.
    pub fn settle_slow_start(&mut self, args: &mut Args<'_, '_>) {
        let scheduler = &*self.server.policy.scheduler;
        if !matches!(scheduler, "sh" | "dh" | "fo" | "ovf")
            || self.server.servers.iter().all(|real| real.slow_start.is_none())
        {
            return;
        }
        args.report(warning(
            format!("slow_start is ignored, because a small weight does not give a small share under {scheduler}"),
            "choose another scheduler",
        ));
        for real in &mut self.server.servers {
            real.slow_start = None;
        }
    }

    /// Call it once the servers are settled.
    pub fn settle_snat(&mut self, args: &mut Args<'_, '_>) {
        if self.server.snat && self.server.nat_servers().next().is_none() {
            self.server.snat = false;
            args.report(warning("snat is ignored, because no server is reached by NAT", "use 'lb_kind NAT'"));
        }
    }

    pub fn settle_hold_address(&mut self, args: &mut Args<'_, '_>) {
        let server = &mut self.server;
        if server.addresses().next().is_none() && server.hold_address.take().is_some() {
            args.report(warning("hold_address is ignored, because this service has no address", "remove it"));
        }
        if server.hold_address.is_some() && std::mem::take(&mut server.ha_suspend) {
            args.report(warning(
                "ha_suspend is ignored, because a withdrawn address would never come back",
                "remove it",
            ));
        }
    }

    /// Checks the family, and fills in a missing port from the service's.
    fn fit(&self, mut server: Destination) -> Parsed<Destination> {
        let tunnelled = matches!(server.forwarding, Forwarding::Tunnel { .. });
        if !tunnelled && self.server.keys.iter().any(|key| key.family() != Family::of(server.address.ip())) {
            return Err(warning(
                format!("server {} is ignored, because its address family is not the service's", server.address),
                "use one family, or TUN",
            ));
        }
        if server.address.port() == 0
            && let [ServiceKey::Address(_, service)] = self.server.keys[..]
        {
            server.address.set_port(service.port());
        }
        Ok(server)
    }
}

impl RealDraft {
    /// `service` and `outer` hold what the virtual server sets.
    fn finish(
        self,
        destination: Destination,
        service: &Shared,
        outer: &Inherited,
        context: &mut Context<'_>,
    ) -> RealServer {
        let Context { config, findings, .. } = context;
        let options = self.inherited.or(outer);
        let finish =
            |check: CheckDraft| check.finish(destination.address, &options, config.global.log_all_failures, findings);
        let mut checks: Vec<_> = self.checks.into_iter().map(finish).collect();
        checks.shrink_to_fit();
        RealServer {
            destination,
            inhibit: self.shared.inhibit.or(service.inhibit).unwrap_or(false),
            mail: self.shared.mail.or(config.global.mail_checks).unwrap_or(true),
            slow_start: self.shared.slow_start.or(service.slow_start).filter(|span| !span.is_zero()),
            checks,
            ..self.server
        }
    }
}
