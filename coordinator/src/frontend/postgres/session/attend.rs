//! Serves a client's socket while its request runs: rows out, `COPY` data in, and its hanging up.

use std::pin::Pin;

use txcoord_workers::relay::Client;

use crate::frontend::postgres::{
    link::Link,
    problem::{Halt, violation},
};

pub(super) async fn attend<T>(
    link: &mut Link,
    client: &Client,
    mut request: Pin<&mut impl Future<Output = T>>,
) -> Result<T, Halt> {
    let mut is_sending = false;
    loop {
        let mut wants_more = false;
        if is_sending {
            // Only once the last has gone, so that a slow reader holds the worker back.
            if link.outbox.is_empty() {
                client.take_output(&mut link.outbox);
            }
            skip_early_syncs(link, client)?;
            wants_more = feed_copy(link, client)?;
        }
        tokio::select! {
            biased;
            result = &mut request => {
                client.take_output(&mut link.outbox);
                skip_early_syncs(link, client)?;
                return Ok(result);
            }
            () = client.has_mail() => is_sending = true,
            moved = link.exchange(is_sending, wants_more) => moved?,
        }
    }
}

/// A client sends these before it knows that its statement is a `COPY`, which ignores them.
fn skip_early_syncs(link: &mut Link, client: &Client) -> Result<(), Halt> {
    let has_begun = client.take_copy_start();
    while has_begun && matches!(link.next_tag(), Some(b'S' | b'H')) && link.take()?.is_some() {}
    Ok(())
}

/// Says whether the database waits for data that has yet to arrive.
fn feed_copy(link: &mut Link, client: &Client) -> Result<bool, Halt> {
    while client.is_copying() {
        if link.next_tag() == Some(b'd') && !client.has_room_for_copy() {
            return Ok(false);
        }
        match link.take()? {
            None => return Ok(true),
            Some((tag @ (b'd' | b'c' | b'f'), body)) => client.copy(tag, &body),
            Some((b'S' | b'H', _)) => {}
            Some((b'X', _)) => return Err(Halt::Gone),
            Some((tag, _)) => {
                return Err(violation(format!(
                    "unexpected message type 0x{tag:02X} during COPY from stdin"
                )));
            }
        }
    }
    Ok(false)
}
