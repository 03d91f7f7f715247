//! libpq's `keepalives*` and `tcp_user_timeout`.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use super::parameters::take_number;
use crate::{ConnectError, connect::url::Url};

const DEFAULT_IDLE_SECONDS: u64 = 30;
const DEFAULT_INTERVAL_SECONDS: u64 = 5;

/// Linux refuses more.
const MAX_SECONDS: u64 = 32_767;
const MAX_COUNT: u64 = 127;

#[derive(Clone)]
pub(super) struct TcpOptions {
    keepalive: Option<TcpKeepalive>,
    user_timeout: Option<Duration>,
}

impl TcpOptions {
    pub fn take_from(url: &mut Url) -> Result<Self, ConnectError> {
        // 0 leaves the system's value.
        let mut take = |key, default, most: u64| {
            let number = take_number(url, key)?.unwrap_or(default);
            Ok::<_, ConnectError>((number > 0).then_some(number.min(most)))
        };
        let mut keepalive = TcpKeepalive::new();
        if let Some(seconds) = take("keepalives_idle", DEFAULT_IDLE_SECONDS, MAX_SECONDS)? {
            keepalive = keepalive.with_time(Duration::from_secs(seconds));
        }
        if let Some(seconds) = take("keepalives_interval", DEFAULT_INTERVAL_SECONDS, MAX_SECONDS)? {
            keepalive = keepalive.with_interval(Duration::from_secs(seconds));
        }
        if let Some(count) = take("keepalives_count", 0, MAX_COUNT)? {
            keepalive = keepalive.with_retries(count as u32);
        }
        Ok(Self {
            keepalive: take("keepalives", 1, 1)?.map(|_| keepalive),
            user_timeout: take("tcp_user_timeout", 0, u64::MAX)?.map(Duration::from_millis),
        })
    }

    pub async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        if let Some(keepalive) = &self.keepalive {
            socket.set_tcp_keepalive(keepalive)?;
        }
        // Other systems lack it, and libpq ignores it there too.
        #[cfg(target_os = "linux")]
        if self.user_timeout.is_some() {
            socket.set_tcp_user_timeout(self.user_timeout)?;
        }
        Ok(stream)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    async fn connect(query: &str) -> TcpStream {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut url = Url::parse(&format!("postgres://h?{query}")).unwrap();
        let options = TcpOptions::take_from(&mut url).unwrap();
        options
            .connect(listener.local_addr().unwrap())
            .await
            .unwrap()
    }

    #[tokio::test]
    async fn the_socket_gets_the_urls_values() {
        let query =
            "keepalives_idle=7&keepalives_interval=3&keepalives_count=2&tcp_user_timeout=900";
        let stream = connect(query).await;
        let socket = SockRef::from(&stream);
        assert!(socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap().as_secs(), 7);
        assert_eq!(socket.tcp_keepalive_interval().unwrap().as_secs(), 3);
        assert_eq!(socket.tcp_keepalive_retries().unwrap(), 2);
        assert_eq!(socket.tcp_user_timeout().unwrap().unwrap().as_millis(), 900);

        assert!(
            !SockRef::from(&connect("keepalives=0").await)
                .keepalive()
                .unwrap()
        );
        for (query, seconds) in [("", 30), ("keepalives_idle=99999", MAX_SECONDS)] {
            let idle = SockRef::from(&connect(query).await).tcp_keepalive_time();
            assert_eq!(idle.unwrap().as_secs(), seconds);
        }
    }
}
