//! Bounds the memory that large requests take, all together. Small ones are bounded by their count.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use crate::model::{Error, Retry};

const SMALL_BYTES: usize = 64 * 1024;
const LARGEST_AT_ONCE: usize = 4;

pub struct Budget {
    max_message_bytes: usize,
    taken: AtomicUsize,
}

pub struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(max_message_bytes: usize) -> Self {
        Self {
            max_message_bytes,
            taken: AtomicUsize::new(0),
        }
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Option<Reservation>, Error> {
        let most = self.max_message_bytes;
        if bytes > most {
            let message = format!(
                "the request has {bytes} bytes, and --max-message-size is {most}; send it in parts"
            );
            return Err(Error::limit("message_size", message));
        }
        if bytes <= SMALL_BYTES {
            return Ok(None);
        }
        let taken = self.taken.fetch_add(bytes, Ordering::Relaxed) + bytes;
        let reservation = Reservation {
            budget: Arc::clone(self),
            bytes,
        };
        if taken > most * LARGEST_AT_ONCE {
            let message =
                "too many large requests are running, and this one was not; try again later";
            return Err(Error::limit("request_memory", message).retry(Retry::Yes));
        }
        Ok(Some(reservation))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.taken.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
