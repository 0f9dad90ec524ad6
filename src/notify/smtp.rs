//! Hands one message to the relay, with mail-send. tokio lives only as long as that takes.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use mail_send::smtp::AssertReply;
use mail_send::smtp::message::Parameters;
use mail_send::{Credentials, Error, SmtpClient};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::model::config::{Mail, MailTls};
use crate::sys::{describe, files};

pub enum Refusal {
    ForNow(String),
    /// The relay will never take this message.
    Final(String),
}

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
        Error::UnexpectedReply(reply) if reply.code >= 500 && reply.code != 530 => {
            Refusal::Final(format!("{} {}", reply.code, reply.message))
        }
        other => other.into(),
    }
}

pub fn deliver(settings: &Mail, text: &[u8]) -> Result<(), Refusal> {
    let host = settings.server.as_deref().unwrap_or_default();
    let port = settings.port.unwrap_or(if settings.tls == MailTls::Implicit { 465 } else { 25 });
    let addresses: Vec<SocketAddr> = (host, port).to_socket_addrs().map_err(Error::Io)?.take(4).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Io)?;
    runtime.block_on(async {
        let mut connection = Err(Error::Timeout);
        for address in addresses {
            if connection.is_err() {
                connection = SmtpClient::connect(address, settings.timeout).await;
            }
        }
        timeout(settings.timeout * 2, converse(connection?, host, settings, text))
            .await
            .unwrap_or(Err(Error::Timeout.into()))
    })
}

async fn converse(
    mut client: SmtpClient<tokio::net::TcpStream>,
    host: &str,
    settings: &Mail,
    text: &[u8],
) -> Result<(), Refusal> {
    match settings.tls {
        MailTls::None => {
            greeting(&mut client).await?;
            submit(client, settings, text).await
        }
        MailTls::StartTls => {
            greeting(&mut client).await?;
            client.ehlo(&settings.helo).await?;
            submit(client.start_tls(&connector(settings)?, host).await?, settings, text).await
        }
        MailTls::Implicit => {
            let mut client = client.into_tls(&connector(settings)?, host).await?;
            greeting(&mut client).await?;
            submit(client, settings, text).await
        }
    }
}

async fn greeting<T: AsyncRead + AsyncWrite + Unpin>(client: &mut SmtpClient<T>) -> mail_send::Result<()> {
    client.read().await?.assert_positive_completion()
}

async fn submit<T: AsyncRead + AsyncWrite + Unpin>(
    mut client: SmtpClient<T>,
    settings: &Mail,
    text: &[u8],
) -> Result<(), Refusal> {
    match (client.ehlo(&settings.helo).await, &settings.user) {
        (Ok(abilities), Some(user)) => {
            _ = client.authenticate(Credentials::new(user.clone(), password(settings)?), &abilities).await?
        }
        (Ok(_), None) => {}
        (Err(Error::UnexpectedReply(_)), None) => {
            client.cmd(format!("HELO {}\r\n", settings.helo)).await?.assert_positive_completion()?
        }
        (Err(error), _) => return Err(error.into()),
    }
    client.mail_from(&settings.from, &Parameters::new()).await.map_err(about_message)?;
    // One bad address must not keep the alert from the others.
    let mut refusals = Vec::new();
    for recipient in &settings.to {
        if let Err(error) = client.rcpt_to(recipient, &Parameters::new()).await {
            log::warn!("the mail relay refused the recipient {recipient}: {error}");
            refusals.push(about_message(error));
        }
    }
    if refusals.len() == settings.to.len() {
        return refusals.into_iter().min_by_key(|refusal| matches!(refusal, Refusal::Final(_))).map_or(Ok(()), Err);
    }
    client.data(text).await.map_err(about_message)?;
    _ = timeout(std::time::Duration::from_secs(1), client.quit()).await;
    Ok(())
}

/// It is read for each message, so that changing it needs no reload.
fn password(settings: &Mail) -> Result<String, Refusal> {
    let path = settings.password_file.clone().unwrap_or_default();
    let bytes = files::read_start(&path, 4096)
        .map_err(|error| Refusal::ForNow(format!("cannot read {}: {}", path.display(), describe(&error))))?;
    Ok(String::from_utf8_lossy(&bytes).lines().next().unwrap_or_default().to_owned())
}

fn connector(settings: &Mail) -> Result<TlsConnector, Refusal> {
    let Some(path) = &settings.ca else {
        return mail_send::smtp::tls::build_tls_connector(false).map_err(Refusal::ForNow);
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_file_iter(path).into_iter().flatten().map_while(Result::ok));
    if roots.is_empty() {
        return Err(Refusal::ForNow(format!("{} is missing, or holds no PEM certificate", path.display())));
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but it is the small provider")]
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| Refusal::ForNow(error.to_string()))?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}
