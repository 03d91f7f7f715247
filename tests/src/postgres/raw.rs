//! Sends protocol messages as they are, and shows each reply as a line of text.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};
use tokio_postgres::{Config, NoTls, config::Host};

use crate::wait::PATIENCE;

pub struct Raw(pub BufReader<TcpStream>);

/// The messages that a client sends.
pub mod message {
    pub fn framed(tag: u8, body: &[u8]) -> Vec<u8> {
        [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
    }

    pub fn startup(parameters: &[(&str, &str)]) -> Vec<u8> {
        let pairs = parameters
            .iter()
            .map(|(name, value)| format!("{name}\0{value}\0"));
        let body = format!("\0\x03\0\0{}\0", pairs.collect::<String>());
        framed(0, body.as_bytes()).split_off(1)
    }

    pub fn query(sql: &str) -> Vec<u8> {
        framed(b'Q', format!("{sql}\0").as_bytes())
    }

    pub fn parse(name: &str, sql: &str) -> Vec<u8> {
        framed(b'P', format!("{name}\0{sql}\0\0\0").as_bytes())
    }

    /// With its values and results as text.
    pub fn bind(portal: &str, statement: &str, values: &[&str]) -> Vec<u8> {
        let mut body = format!("{portal}\0{statement}\0\0\0").into_bytes();
        body.extend((values.len() as u16).to_be_bytes());
        for value in values {
            body.extend(
                (value.len() as u32)
                    .to_be_bytes()
                    .iter()
                    .chain(value.as_bytes()),
            );
        }
        framed(b'B', &[&body[..], &[0, 0]].concat())
    }

    /// `kind` is `S` or `P`.
    pub fn describe(kind: char, name: &str) -> Vec<u8> {
        framed(b'D', format!("{kind}{name}\0").as_bytes())
    }

    pub fn close(kind: char, name: &str) -> Vec<u8> {
        framed(b'C', format!("{kind}{name}\0").as_bytes())
    }

    pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
        framed(
            b'E',
            &[portal.as_bytes(), &[0], &limit.to_be_bytes()].concat(),
        )
    }

    /// Parse, Bind and Execute.
    pub fn statement(sql: &str) -> Vec<u8> {
        [parse("", sql), bind("", "", &[]), execute("", 0)].concat()
    }

    pub fn sync() -> Vec<u8> {
        framed(b'S', &[])
    }

    pub fn flush() -> Vec<u8> {
        framed(b'H', &[])
    }
}

impl Raw {
    /// With nothing sent yet.
    pub async fn open(addr: SocketAddr) -> Self {
        let socket = TcpStream::connect(addr).await.expect("connect");
        socket.set_nodelay(true).expect("set TCP_NODELAY");
        Self(BufReader::new(socket))
    }

    /// Has the driver log in, and takes the socket back.
    pub async fn connect(url: &str) -> Self {
        let config: Config = url.parse().expect("a URL");
        let (Host::Tcp(host), port) = (&config.get_hosts()[0], config.get_ports()[0]) else {
            panic!("{url} is not for TCP");
        };
        let mut raw = Self::open(SocketAddr::new(host.parse().expect("an address"), port)).await;
        let login = timeout(PATIENCE, config.connect_raw(raw.0.get_mut(), NoTls)).await;
        drop(login.expect("an answer to the login").expect("log in"));
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.expect("send");
    }

    /// `None` once the server has closed the connection.
    pub async fn frame(&mut self) -> Option<(u8, Vec<u8>)> {
        let reading = async {
            let tag = self.0.read_u8().await.ok()?;
            let mut body = vec![0; self.0.read_u32().await.ok()? as usize - 4];
            self.0.read_exact(&mut body).await.ok()?;
            Some((tag, body))
        };
        timeout(PATIENCE, reading).await.expect("an answer in time")
    }

    pub async fn line(&mut self) -> Option<String> {
        self.frame().await.map(|(tag, body)| show(tag, &body))
    }

    /// The lines up to one that starts with `last`, or to the connection's end.
    pub async fn until(&mut self, last: &str) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        while !lines.last().is_some_and(|line| line.starts_with(last)) {
            let Some(line) = self.line().await else { break };
            lines.push(line);
        }
        lines
    }

    /// Sends the messages, and reads to the next ReadyForQuery.
    pub async fn ask(&mut self, messages: &[Vec<u8>]) -> Vec<String> {
        self.send(&messages.concat()).await;
        self.until("Z").await
    }

    pub async fn query(&mut self, sql: &str) -> Vec<String> {
        self.ask(&[message::query(sql)]).await
    }
}

/// Leaves out what differs between two databases of the same schema.
fn show(tag: u8, mut body: &[u8]) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut parts = Vec::new();
    match tag {
        b'E' | b'N' => {
            let fields = body
                .split(|byte| *byte == 0)
                .filter_map(<[u8]>::split_first);
            parts.extend(
                fields
                    .filter(|(kind, _)| b"VCM".contains(kind))
                    .map(|(_, value)| text(value)),
            );
        }
        b'D' => {
            body = &body[2..];
            while let Some((length, rest)) = body.split_first_chunk() {
                let length = usize::try_from(i32::from_be_bytes(*length)).ok();
                parts.push(length.map_or("NULL".into(), |length| text(&rest[..length])));
                body = &rest[length.unwrap_or(0)..];
            }
        }
        b'T' => {
            body = &body[2..];
            while let Some(end) = body.iter().position(|byte| *byte == 0) {
                parts.push(format!(
                    "{}:{}",
                    text(&body[..end]),
                    hex::encode(&body[end + 7..end + 19])
                ));
                body = &body[end + 19..];
            }
        }
        b't' | b'G' | b'H' | b'R' | b'v' | b'V' => parts.push(hex::encode(body)),
        b'A' => parts.push(text(&body[4..]).replace('\0', " ")),
        _ => parts.push(text(body).replace('\0', " ")),
    }
    format!("{} {}", char::from(tag), parts.join(" "))
        .trim_end()
        .to_owned()
}
