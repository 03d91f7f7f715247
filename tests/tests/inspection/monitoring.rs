//! A server's plain HTTP port.

use std::collections::BTreeMap;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use txcoord_tests::{cluster::unused_port, prelude::*, wait::PATIENCE};

pub struct Port(String);

impl Port {
    pub fn unused() -> Self {
        Self(format!("127.0.0.1:{}", unused_port()))
    }

    /// `others`, and the flag that serves this port.
    pub fn flags<'a>(&'a self, others: &[&'a str]) -> Vec<&'a str> {
        [&["--metrics-listen", &self.0], others].concat()
    }

    pub async fn get(&self, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(&self.0).await.unwrap();
        let request = format!("GET {path} HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        let reading = timeout(PATIENCE, stream.read_to_string(&mut response));
        reading.await.unwrap().unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), body.to_owned())
    }

    /// By name and labels, without the prefix.
    pub async fn series(&self) -> BTreeMap<String, f64> {
        let (_, text) = self.get("/metrics").await;
        assert!(text.ends_with("# EOF\n"), "{text}");
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let parse = |line: &str| {
            let (name, value) = line.strip_prefix("txcoord_")?.rsplit_once(' ')?;
            Some((name.to_owned(), value.parse().ok()?))
        };
        samples.map(|line| parse(line).expect(line)).collect()
    }

    pub async fn reaches(&self, expected: &[(&str, u32)]) {
        for (name, value) in expected {
            let is_there = async || self.series().await.get(*name) == Some(&f64::from(*value));
            eventually(&format!("{name} is {value}"), is_there).await;
        }
    }
}

/// A series of the only data source.
pub fn of_primary(name: &str) -> String {
    format!(r#"{name}{{data_source="primary",role="primary"}}"#)
}
