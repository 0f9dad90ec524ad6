//! Hands one message to the relay, with mail-send. tokio lives only as long as that takes.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use mail_send::smtp::AssertReply;
use mail_send::smtp::message::Parameters;
use mail_send::{Credentials, Error, SmtpClient};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::model::config::{Mail, MailTls};
use crate::sys::{describe, files};

const SMTP_PORT: u16 = 25;
const IMPLICIT_TLS_PORT: u16 = 465;
const MOST_ADDRESSES_TRIED: usize = 4;
/// The message has been accepted by then, so the answer to QUIT hardly matters.
const QUIT_TIME: Duration = Duration::from_secs(1);
const LONGEST_PASSWORD_FILE: u64 = 4096;

/// Reply codes from here on are permanent failures (RFC 5321, section 4.2.1).
const FIRST_PERMANENT_CODE: u16 = 500;
/// This one is about the settings, which may be mended (RFC 4954, section 6).
const AUTHENTICATION_REQUIRED: u16 = 530;

pub enum Refusal {
    /// The message is worth sending again.
    ForNow(String),
    /// The relay will never take this message.
    Final(String),
}

/// The recipients that the relay has told to try again.
pub struct Deferral {
    pub recipients: Vec<String>,
    pub cause: String,
}

type Delivery = Result<Option<Deferral>, Refusal>;

/// A fault in the connection or the settings may be mended, so the message is kept.
impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::ForNow(match error {
            Error::Io(error) => describe(&error),
            other => other.to_string(),
        })
    }
}

/// For a reply about the message itself.
fn about_message(error: Error) -> Refusal {
    match error {
        Error::UnexpectedReply(reply)
            if reply.code >= FIRST_PERMANENT_CODE && reply.code != AUTHENTICATION_REQUIRED =>
        {
            Refusal::Final(format!("{} {}", reply.code, reply.message))
        }
        other => other.into(),
    }
}

/// It waits for the name service for as long as that takes.
pub fn resolve(settings: &Mail) -> Result<Vec<SocketAddr>, Refusal> {
    let host = settings.server.as_deref().unwrap_or_default();
    let port = settings.port.unwrap_or(if settings.tls == MailTls::Implicit { IMPLICIT_TLS_PORT } else { SMTP_PORT });
    Ok((host, port).to_socket_addrs().map_err(Error::Io)?.take(MOST_ADDRESSES_TRIED).collect())
}

pub fn deliver(settings: &Mail, addresses: Vec<SocketAddr>, to: &[String], text: &[u8]) -> Delivery {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Io)?;
    runtime.block_on(async {
        let client = connect(&addresses, settings.timeout).await?;
        let conversation = converse(client, settings, to, text);
        timeout(settings.timeout * 2, conversation).await.map_err(|_| Error::Timeout)?
    })
}

/// Tries each address in turn. The error is the last one's.
async fn connect(addresses: &[SocketAddr], limit: Duration) -> mail_send::Result<SmtpClient<TcpStream>> {
    let mut last_error = Error::Timeout;
    for &address in addresses {
        match SmtpClient::connect(address, limit).await {
            Ok(client) => {
                // A message is written in pieces, and each would wait for the relay's delayed acknowledgement.
                client.stream.set_nodelay(true)?;
                return Ok(client);
            }
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

async fn converse(mut client: SmtpClient<TcpStream>, settings: &Mail, to: &[String], text: &[u8]) -> Delivery {
    let host = settings.server.as_deref().unwrap_or_default();
    match settings.tls {
        MailTls::None => {
            greeting(&mut client).await?;
            submit(client, settings, to, text).await
        }
        MailTls::StartTls => {
            greeting(&mut client).await?;
            client.ehlo(&settings.helo).await?;
            submit(client.start_tls(&connector(settings)?, host).await?, settings, to, text).await
        }
        MailTls::Implicit => {
            let mut client = client.into_tls(&connector(settings)?, host).await?;
            greeting(&mut client).await?;
            submit(client, settings, to, text).await
        }
    }
}

async fn greeting<T: AsyncRead + AsyncWrite + Unpin>(client: &mut SmtpClient<T>) -> mail_send::Result<()> {
    client.read().await?.assert_positive_completion()
}

async fn submit<T: AsyncRead + AsyncWrite + Unpin>(
    mut client: SmtpClient<T>,
    settings: &Mail,
    to: &[String],
    text: &[u8],
) -> Delivery {
    introduce(&mut client, settings).await?;
    client.mail_from(&settings.from, &Parameters::new()).await.map_err(about_message)?;
    let mut deferral: Option<Deferral> = None;
    let mut last_refusal = None;
    let mut is_wanted = false;
    for recipient in to {
        match client.rcpt_to(recipient, &Parameters::new()).await {
            Ok(()) => is_wanted = true,
            Err(error @ Error::UnexpectedReply(_)) => match about_message(error) {
                Refusal::ForNow(cause) => {
                    deferral
                        .get_or_insert(Deferral { recipients: Vec::new(), cause })
                        .recipients
                        .push(recipient.clone());
                }
                Refusal::Final(cause) => {
                    log::warn!("the mail relay refused the recipient {recipient}: {cause}");
                    last_refusal = Some(Refusal::Final(cause));
                }
            },
            Err(error) => return Err(error.into()),
        }
    }
    if is_wanted {
        client.data(text).await.map_err(about_message)?;
    }
    _ = timeout(QUIT_TIME, client.quit()).await;
    // One bad address must not keep the alert from the others.
    last_refusal.filter(|_| !is_wanted && deferral.is_none()).map_or(Ok(deferral), Err)
}

/// Says EHLO and logs in. A relay that does not know EHLO gets HELO, unless a login is needed.
async fn introduce<T: AsyncRead + AsyncWrite + Unpin>(
    client: &mut SmtpClient<T>,
    settings: &Mail,
) -> Result<(), Refusal> {
    match (client.ehlo(&settings.helo).await, &settings.user) {
        (Ok(extensions), Some(user)) => {
            client.authenticate(Credentials::new(user.clone(), password(settings)?), &extensions).await?;
        }
        (Ok(_), None) => {}
        (Err(Error::UnexpectedReply(_)), None) => {
            client.cmd(format!("HELO {}\r\n", settings.helo)).await?.assert_positive_completion()?;
        }
        (Err(error), _) => return Err(error.into()),
    }
    Ok(())
}

/// The file is read for each message, so that changing it needs no reload.
fn password(settings: &Mail) -> Result<String, Refusal> {
    let path = settings.password_file.clone().unwrap_or_default();
    let bytes = files::read_start(&path, LONGEST_PASSWORD_FILE)
        .map_err(|error| Refusal::ForNow(format!("cannot read {}: {}", path.display(), describe(&error))))?;
    Ok(String::from_utf8_lossy(&bytes).lines().next().unwrap_or_default().to_owned())
}

fn connector(settings: &Mail) -> Result<TlsConnector, Refusal> {
    let Some(path) = &settings.ca else {
        return mail_send::smtp::tls::build_tls_connector(false).map_err(Refusal::ForNow);
    };
    let unusable = || Refusal::ForNow(format!("{} is missing, or holds no PEM certificate", path.display()));
    Ok(Arc::new(super::trust::client_config(path).ok_or_else(unusable)?).into())
}
