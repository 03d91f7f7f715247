//! A link that holds every reply back. It uses threads, since Tokio's timers tick only each millisecond.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

pub fn start(target: SocketAddr, delay: Duration) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").expect("bind");
    let addr = listener.local_addr().expect("a bound address");
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // The client sees a closed connection.
            let _ = link(client, target, delay);
        }
    });
    addr
}

fn link(client: TcpStream, target: SocketAddr, delay: Duration) -> io::Result<()> {
    let server = TcpStream::connect(target)?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, mut to_client) = (client.try_clone()?, client);
    let (from_server, mut to_server) = (server.try_clone()?, server);
    let (in_flight, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        for_each_chunk(from_client, |chunk| to_server.write_all(chunk).is_ok());
        to_server.shutdown(Shutdown::Both)
    });
    thread::spawn(move || {
        for_each_chunk(from_server, |chunk| {
            in_flight
                .send((Instant::now() + delay, chunk.to_vec()))
                .is_ok()
        })
    });
    thread::spawn(move || {
        for (due, chunk) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to_client.write_all(&chunk)?;
        }
        to_client.shutdown(Shutdown::Both)
    });
    Ok(())
}

fn for_each_chunk(mut from: TcpStream, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(length @ 1..) = from.read(&mut buffer)
        && take(&buffer[..length])
    {}
}
