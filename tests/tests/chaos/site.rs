//! A data source, on a database server of its own.

use std::{cell::RefCell, sync::Arc};

use tokio::{task::spawn_blocking, time::sleep};
use txcoord_tests::{
    cluster::Cluster,
    mariadb::WITH_BINLOG,
    prelude::*,
    proxy::{Held, Moment, Proxy, Trap},
    store::{Family, Line, Store},
};

use crate::{dialect, faults::Step};

/// Longer than the bank's outcome timeout.
const STANDBY_ABSENCE: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    Postgres,
    /// Each crash of the primary promotes its synchronous standby, which then gets a new one.
    Failover,
    Maria,
    MariaWithBinlog,
    Mysql,
}

pub struct Site {
    pub name: String,
    setup: Setup,
    store: RefCell<Arc<Store>>,
    standby: RefCell<Option<Arc<Cluster>>>,
    link: Proxy,
}

impl Site {
    pub async fn start(number: usize, setup: Setup) -> Self {
        let mut store = match setup {
            Setup::Postgres | Setup::Failover => Store::dedicated(Family::Postgres, &[]).await,
            Setup::Maria => Store::dedicated(Family::Maria, &[]).await,
            Setup::MariaWithBinlog => Store::dedicated(Family::Maria, WITH_BINLOG).await,
            Setup::Mysql => Store::mysql(WITH_BINLOG).await,
        };
        store.run(dialect::SCHEMA).await;
        let standby = match (&mut store, setup) {
            (Store::Postgres(db), Setup::Failover) => Some(db.synchronous_standby().await),
            _ => None,
        };
        Self {
            name: format!("site{number}"),
            setup,
            link: Proxy::to(store.addr(), Duration::ZERO).await,
            store: Arc::new(store).into(),
            standby: standby.into(),
        }
    }

    pub fn is_mysql(&self) -> bool {
        self.setup == Setup::Mysql
    }

    pub fn store(&self) -> Arc<Store> {
        self.store.borrow().clone()
    }

    pub fn url(&self) -> String {
        format!(
            "{}={}",
            self.name,
            self.store().url_through(self.link.addr())
        )
    }

    pub fn family(&self) -> Family {
        self.store().family()
    }

    /// A direct connection to its accounts.
    pub async fn books(&self) -> Line {
        self.store().connect().await
    }

    pub fn trap(&self, moment: Moment, step: Step) -> Trap {
        let mut patterns = dialect::patterns(self.family(), step);
        // Beside another data source, such a server commits in two phases even when it alone wrote.
        if (self.setup, step) == (Setup::MariaWithBinlog, Step::Commit) {
            patterns.extend(dialect::patterns(self.family(), Step::CommitPrepared));
        }
        self.link.trap(moment, &patterns)
    }

    /// The database's session at the far end of a link.
    pub async fn session_of(&self, link: &Held) -> Option<u64> {
        let query = dialect::session_at(self.family(), link.port());
        self.books().await.run(&query).await.pop()?.parse().ok()
    }

    /// Crashes the database under a held link, and brings it or its standby up.
    pub async fn crash(&self, link: Held, standby_goes_first: bool) {
        let (store, standby) = (self.store(), self.standby.take());
        let (Store::Postgres(old), Some(standby)) = (&*store, standby) else {
            off_thread(&store, Store::crash).await;
            link.cut();
            return off_thread(&store, Store::start).await;
        };
        if standby_goes_first {
            // Commits now wait, lose their links, and are ended by the monitor. None survives.
            off_thread(&standby, Cluster::crash).await;
            link.resume();
            sleep(STANDBY_ABSENCE / 4).await;
            self.link.cut();
            sleep(STANDBY_ABSENCE).await;
            off_thread(&store, Store::crash).await;
            off_thread(&standby, Cluster::start).await;
        } else {
            off_thread(&store, Store::crash).await;
            link.cut();
        }
        self.link.redirect(standby.addr());
        let mut new = old.on(&standby).await;
        // Before it takes any commit, so that each has a standby.
        new.set("synchronous_standby_names", "*").await;
        off_thread(&standby, Cluster::promote).await;
        self.standby.replace(Some(new.synchronous_standby().await));
        self.store.replace(Arc::new(Store::Postgres(new)));
    }
}

/// On another thread, so that proxies and callers go on meanwhile.
pub async fn off_thread<T: Send + Sync + 'static>(database: &Arc<T>, action: fn(&T)) {
    let database = database.clone();
    let done = spawn_blocking(move || action(&database)).await;
    done.expect("the database obeys");
}
