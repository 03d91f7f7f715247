//! Which server a data source's address leads to now, and so which connections are out of date.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::{ConnectError, Isolation, Monitor, SourceSettings, lock};

/// How often the monitor dials again while its server is read-only, in case the address has moved.
const REDIAL_DEMOTED: Duration = Duration::from_millis(200);
/// The same for a server that has never been writable, which may be as intended.
const REDIAL_READ_ONLY: Duration = Duration::from_secs(5);

/// How long workers leave a full database's next free connection to the monitor or the ledger.
const KEEP_ROOM_FOR: Duration = Duration::from_secs(1);

/// What a session sees of its server.
#[derive(Clone, Debug)]
pub struct ServerStatus {
    pub(crate) is_writable: bool,
    pub(crate) default_isolation: Isolation,
}

#[derive(Clone, Copy, Debug)]
pub struct Health {
    /// The server took writes earlier, and is read-only now.
    pub is_demoted: bool,
    pub default_isolation: Isolation,
}

/// Says when a connection must no longer be used for new work.
#[derive(Clone, Copy, Debug)]
pub struct Expiry {
    generation: u64,
    deadline: Instant,
}

pub struct ServerState {
    lifetime: Duration,
    /// False for a replica with one address, which may be a balancer in front of several.
    has_one_server: bool,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    /// Rises when the server, or its role, has changed.
    generation: u64,
    /// Differs between servers, and after a restart.
    identity: String,
    /// The monitor's latest reading.
    status: Option<ServerStatus>,
    was_ever_writable: bool,
    /// When the monitor last dialled. `None` asks it to dial at the next probe.
    dialled: Option<Instant>,
    room_wanted_at: Option<Instant>,
    room_is_given: bool,
}

impl ServerState {
    pub(crate) fn new(settings: SourceSettings, hosts: usize) -> Self {
        Self {
            lifetime: settings.connection_lifetime,
            has_one_server: !settings.is_replica || hosts > 1,
            inner: Mutex::default(),
        }
    }

    /// For a connection that opens now. The jitter keeps a pool from reconnecting all at once.
    pub fn expiry(&self) -> Expiry {
        Expiry {
            generation: self.generation(),
            deadline: Instant::now() + self.lifetime.mul_f32(rand::random_range(0.9..=1.0)),
        }
    }

    /// For a read-only session where a writable one was expected.
    pub(crate) fn early_expiry(&self) -> Expiry {
        Expiry {
            deadline: Instant::now() + REDIAL_DEMOTED,
            ..self.expiry()
        }
    }

    pub(crate) fn was_ever_writable(&self) -> bool {
        lock(&self.inner).was_ever_writable
    }

    pub fn has_expired(&self, expiry: Expiry) -> bool {
        self.has_moved_since(expiry) || expiry.deadline <= Instant::now()
    }

    pub(crate) fn has_moved_since(&self, expiry: Expiry) -> bool {
        expiry.generation != self.generation()
    }

    pub(crate) fn generation(&self) -> u64 {
        lock(&self.inner).generation
    }

    pub(crate) fn expire_all(&self) {
        lock(&self.inner).generation += 1;
    }

    /// A new connection shows where the address leads now. Those to any other server expire.
    pub(crate) fn note_connection(&self, identity: &str, default_isolation: Isolation) {
        let mut inner = lock(&self.inner);
        self.note_identity(&mut inner, identity);
        // Some ways of changing the default reach only new sessions.
        let differs = |status: &ServerStatus| status.default_isolation != default_isolation;
        if inner.status.as_ref().is_some_and(differs) {
            inner.dialled = None;
        }
    }

    fn note_identity(&self, inner: &mut Inner, identity: &str) {
        if self.has_one_server && inner.identity != identity {
            inner.generation += u64::from(!inner.identity.is_empty());
            identity.clone_into(&mut inner.identity);
        }
    }

    /// Reads the server's status, and follows the address if that has moved to another server.
    pub(crate) async fn probe(&self, monitor: &dyn Monitor) -> Result<Health, ConnectError> {
        let mut status = monitor.status().await?;
        if self.should_dial(&status) && monitor.reconnect().await.is_ok() {
            status = monitor.status().await?;
        }
        let mut inner = lock(&self.inner);
        // Sessions that began on a read-only server may stay read-only.
        let was_read_only = inner.status.as_ref().is_some_and(|last| !last.is_writable);
        inner.generation += u64::from(was_read_only && status.is_writable);
        inner.was_ever_writable |= status.is_writable;
        let health = Health {
            is_demoted: inner.was_ever_writable && !status.is_writable,
            default_isolation: status.default_isolation,
        };
        inner.status = Some(status);
        Ok(health)
    }

    fn should_dial(&self, status: &ServerStatus) -> bool {
        let mut inner = lock(&self.inner);
        let interval = match (status.is_writable, inner.was_ever_writable) {
            (true, _) => self.lifetime,
            (false, true) => REDIAL_DEMOTED,
            (false, false) => REDIAL_READ_ONLY,
        };
        let is_due = inner.dialled.is_none_or(|at| at.elapsed() >= interval);
        if is_due {
            inner.dialled = Some(Instant::now());
        }
        // The first probe has only just connected.
        is_due && inner.status.is_some()
    }

    /// For the monitor's new connection. Returns the generation that it belongs to.
    pub(crate) fn note_monitor(&self, identity: &str) -> u64 {
        let mut inner = lock(&self.inner);
        self.note_identity(&mut inner, identity);
        inner.generation
    }

    /// The monitor or the ledger could not connect. If the database is full, a worker makes room.
    pub fn note_refusal(&self, refusal: &ConnectError) {
        let mut inner = lock(&self.inner);
        if refusal.is_full() && !inner.keeps_room() {
            (inner.room_wanted_at, inner.room_is_given) = (Some(Instant::now()), false);
        }
    }

    /// Whether an idle worker must close its connection. The caller must act on `true`, since only
    /// one worker is asked to make room.
    pub(crate) fn must_close(&self, expiry: Expiry) -> bool {
        if self.has_expired(expiry) {
            return true;
        }
        let mut inner = lock(&self.inner);
        inner.keeps_room() && !std::mem::replace(&mut inner.room_is_given, true)
    }

    pub(crate) fn keeps_room(&self) -> bool {
        lock(&self.inner).keeps_room()
    }
}

impl Inner {
    fn keeps_room(&self) -> bool {
        self.room_wanted_at
            .is_some_and(|at| at.elapsed() < KEEP_ROOM_FOR)
    }
}
