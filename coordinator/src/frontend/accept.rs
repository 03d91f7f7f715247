//! Takes a port's connections.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use futures_util::{Stream, stream};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const KEEPALIVE_AFTER: Duration = Duration::from_secs(30);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Lets a warning through once in a while, however often its cause recurs.
#[derive(Default)]
pub struct Throttle(Option<Instant>);

impl Throttle {
    pub fn allows(&mut self) -> bool {
        let allows = self.0.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        if allows {
            self.0 = Some(Instant::now());
        }
        allows
    }
}

/// Has TCP notice a peer that has vanished, where the protocol has no pings.
pub fn keep_alive(socket: &TcpStream) {
    let probes = TcpKeepalive::new()
        .with_time(KEEPALIVE_AFTER)
        .with_interval(KEEPALIVE_AFTER / 3);
    // It fails only on a connection that is closed already.
    let _ = SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(3));
}

/// Out of file descriptors, tonic would try again at once and say nothing, on the one thread that
/// also serves every open transaction.
pub fn connections(listener: TcpListener) -> impl Stream<Item = Result<TcpStream, Infallible>> {
    let next = |(listener, mut warnings): (TcpListener, Throttle)| async move {
        loop {
            match listener.accept().await {
                Ok((connection, _)) => {
                    // It fails only on a connection that is closed already.
                    let _ = connection.set_nodelay(true);
                    return Some((Ok(connection), (listener, warnings)));
                }
                Err(error) => {
                    if warnings.allows() {
                        tracing::warn!("cannot accept connections, so new ones wait: {error}");
                    }
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    };
    stream::unfold((listener, Throttle::default()), next)
}
