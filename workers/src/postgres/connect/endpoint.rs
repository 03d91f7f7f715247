//! Where a PostgreSQL server is, and how to log in to it.

use std::{
    env,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use nix::unistd::{Uid, User};
use tokio::time::timeout;
use tokio_postgres::{
    Client, Config,
    config::{ChannelBinding, SslMode, SslNegotiation},
};
use tokio_util::sync::DropGuard;

use super::{
    driver,
    hosts::{Address, Host},
    login::{self, CancelKey, LoggedIn, LoginError, first_query_failed},
    parameters::{self, take_choice, take_number},
    password_file, pooler,
    ranking::Ranking,
    require_auth::AuthCheck,
    search::{HostError, Search},
    socket::{Route, Router, Settled, Socket},
    target::{Fit, Target},
};
use crate::{
    ConnectError, connect::url::Url, fault::reject, pool::DEFAULT_CONNECT_TIMEOUT,
    postgres::wire::Wire, trace::Site,
};

/// Has a busy session notice that we have died, and free its locks. PostgreSQL 13, Windows and
/// some proxies refuse it.
const WATCH_CLIENT: &str = "-c client_connection_check_interval=1000";

const DESCRIBE_SESSION: &str = "SELECT pg_catalog.pg_backend_pid(), pg_catalog.pg_is_in_recovery(), \
                                pg_catalog.current_setting('transaction_read_only')";

/// Lets the last address's own limit expire first, since its error says more.
const MARGIN: Duration = Duration::from_millis(250);

pub(in crate::postgres) struct Endpoint {
    config: Config,
    hosts: Vec<Host>,
    /// For each host, its password or why there is none.
    passwords: Vec<Result<String, String>>,
    router: Router,
    auth_check: Option<AuthCheck>,
    target: Target,
    is_replica: bool,
    /// In seconds, for each address. 0 means no limit.
    connect_timeout: Option<u64>,
    ranking: Arc<Ranking>,
    watches_client: AtomicBool,
    /// Some connection has passed the test for shared sessions.
    tested_sharing: AtomicBool,
    behind_pooler: AtomicBool,
}

/// A session at one address, and what its first query showed.
struct Opened<T> {
    session: T,
    key: CancelKey,
    pid: String,
    fit: Fit,
}

impl Endpoint {
    /// Reads every file that the URL leads to.
    pub fn new(mut url: Url, is_replica: bool) -> Result<Self, ConnectError> {
        parameters::normalize(&mut url)?;
        let hosts = Host::take_all(&mut url)?;
        let config = take_config(&mut url)?;
        let balancing = [("disable", false), ("random", true)];
        let shuffles = take_choice(&mut url, "load_balance_hosts", &balancing)?;
        let endpoint = Self {
            passwords: take_passwords(&mut url, &hosts),
            router: Router::take_from(&mut url)?,
            auth_check: AuthCheck::take_from(&mut url)?,
            target: Target::take_from(&mut url, is_replica)?,
            is_replica,
            connect_timeout: take_number(&mut url, "connect_timeout")?,
            ranking: Ranking::new(&hosts, shuffles.unwrap_or(false)).into(),
            config,
            hosts,
            watches_client: AtomicBool::new(true),
            tested_sharing: AtomicBool::new(false),
            behind_pooler: AtomicBool::new(false),
        };
        parameters::check_rest(url)?;
        Ok(endpoint)
    }

    /// The same database and user, with what `url` now says of the rest.
    pub fn successor(&self, url: Url) -> Result<Self, ConnectError> {
        let new = Self::new(url, self.is_replica)?;
        if new.sites() != self.sites() || new.config.get_user() != self.config.get_user() {
            return reject("another host, database or user takes a restart");
        }
        Ok(Self {
            ranking: Arc::clone(&self.ranking),
            ..new
        })
    }

    /// One for each host.
    pub fn sites(&self) -> Vec<Site> {
        let namespace = self.config.get_dbname().or(self.config.get_user());
        let site = |host: &Host| Site {
            system: "postgresql",
            namespace: namespace.unwrap_or_default().into(),
            address: host.name.as_str().into(),
            port: host.port,
        };
        self.hosts.iter().map(site).collect()
    }

    /// An index into `sites`.
    pub fn host_in_use(&self) -> usize {
        self.ranking.in_use().map_or(0, |candidate| candidate.host)
    }

    /// Whether the latest connection went through a pooler, which then gave it a session of its own.
    pub fn is_behind_pooler(&self) -> bool {
        self.behind_pooler.load(Relaxed)
    }

    /// The limit for each address, if the URL sets one.
    pub fn connect_timeout(&self) -> Option<Duration> {
        let seconds = self.connect_timeout.filter(|seconds| *seconds > 0);
        seconds.map(Duration::from_secs)
    }

    /// Long enough to try every address, and to test a pooler.
    pub fn total_timeout(&self) -> Duration {
        let tests_pooler = self.is_behind_pooler() || !self.tested_sharing.load(Relaxed);
        let steps = self.ranking.address_count() + usize::from(tests_pooler);
        let total = self.step_timeout().saturating_mul(steps as u32);
        total.saturating_add(MARGIN)
    }

    fn step_timeout(&self) -> Duration {
        match self.connect_timeout {
            Some(0) => Duration::MAX,
            _ => self.connect_timeout().unwrap_or(DEFAULT_CONNECT_TIMEOUT),
        }
    }

    /// Gives a wire with no state left from the login. `role` ends the application name.
    pub async fn log_in(&self, role: &str) -> Result<(Wire, CancelKey), ConnectError> {
        let (wire, key) = self.connect(role, login::as_wire).await?;
        Ok((wire.renewed(), key))
    }

    /// An ordinary client of the driver.
    pub async fn client(&self, role: &str) -> Result<(Client, DropGuard), ConnectError> {
        let log_in = |config: Config, route, socket: Socket, settled: Settled| async move {
            let (client, connection) = config.connect_raw(socket, settled).await?;
            let key = CancelKey::of(&client, route).await?;
            Ok(((client, driver::spawn(connection, key.clone())), key))
        };
        Ok(self.connect(role, log_in).await?.0)
    }

    async fn connect<T: LoggedIn, F>(
        &self,
        role: &str,
        log_in: impl Fn(Config, Route, Socket, Settled) -> F + Copy,
    ) -> Result<(T, CancelKey), ConnectError>
    where
        F: Future<Output = Result<(T, CancelKey), tokio_postgres::Error>>,
    {
        let limit = self.step_timeout();
        let connect = |host, address: Address| async move {
            let has_logged_in = AtomicBool::new(false);
            let opening = async {
                let routes = self.router.routes(&self.hosts[host], &address);
                let (session, key) = self.log_in_by(routes, host, role, log_in).await?;
                has_logged_in.store(true, Relaxed);
                let described = self.describe(session, key, address).await;
                described.map_err(HostError::Unavailable)
            };
            let opened = timeout(limit, opening).await;
            let mut opened = opened.map_err(|_| {
                // A full pooler takes the login, and holds back the first query.
                let full = || ConnectError::refusal("the pooler has no session free", true);
                match has_logged_in.load(Relaxed) && self.is_behind_pooler() {
                    true => HostError::Refused(full()),
                    false => HostError::Unavailable(ConnectError::silence(limit)),
                }
            })??;
            self.check_pooler(&mut opened, host).await?;
            let fit = opened.fit;
            Ok((opened, fit))
        };
        let search = Search::new(&self.hosts, &self.ranking, limit);
        let opened: Opened<T> = Box::pin(search.run(connect)).await?;
        self.behind_pooler
            .store(!opened.key.is_for(&opened.pid), Relaxed);
        Ok((opened.session, opened.key))
    }

    /// Tries the routes to one address.
    async fn log_in_by<T, F>(
        &self,
        routes: Vec<Route>,
        host: usize,
        role: &str,
        log_in: impl Fn(Config, Route, Socket, Settled) -> F,
    ) -> Result<T, HostError>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        let mut login_errors = Vec::new();
        let mut routes = routes.into_iter().peekable();
        while let Some(route) = routes.peek() {
            let watches_client = self.watches_client.load(Relaxed);
            let login_error = match route.dial().await {
                Ok((socket, binding)) => {
                    let config = self.config_for(host, role, watches_client);
                    let settled = Settled {
                        binding,
                        auth_check: self.auth_check.clone(),
                    };
                    match log_in(config, route.clone(), socket, settled).await {
                        Ok(session) => return Ok(session),
                        Err(error) => LoginError::Driver(error),
                    }
                }
                Err(error) => LoginError::Link(error),
            };
            if watches_client && login_error.refuses_option() {
                self.watches_client.store(false, Relaxed);
                continue;
            }
            login_errors.push(login_error);
            routes.next();
        }
        // Among errors of equal weight, the first is reported.
        let latest_first = login_errors.into_iter().rev();
        let telling = latest_first.max_by_key(LoginError::weight);
        Err(match telling {
            Some(login_error) => login_error.into_failure(self.passwords[host].as_ref().err()),
            None => HostError::Refused(ConnectError::new(
                "sslcertmode=require needs TLS, which a Unix socket cannot carry",
            )),
        })
    }

    async fn describe<T: LoggedIn>(
        &self,
        mut session: T,
        key: CancelKey,
        address: Address,
    ) -> Result<Opened<T>, ConnectError> {
        let row = session.row(DESCRIBE_SESSION).await?;
        let [pid, in_recovery, read_only] = row.try_into().map_err(|_| first_query_failed())?;
        let mut fit = self.target.fit(in_recovery == "t", read_only == "on")?;
        // A standby that returns must not split a data source's connections over two servers.
        if self.target == Target::PreferStandby
            && !self.is_replica
            && self.ranking.in_use().and_then(|used| used.address) == Some(address)
        {
            fit = Fit::Wanted;
        }
        Ok(Opened {
            session,
            key,
            pid,
            fit,
        })
    }

    /// Tests the first connection, and each whose cancel key shows a pooler.
    async fn check_pooler<T: LoggedIn>(
        &self,
        opened: &mut Opened<T>,
        host: usize,
    ) -> Result<(), HostError> {
        let is_direct = opened.key.is_for(&opened.pid);
        if is_direct && self.tested_sharing.load(Relaxed) {
            return Ok(());
        }
        let limit = self.step_timeout();
        let routes = vec![opened.key.route.clone()];
        let testing = async {
            let second = self.log_in_by(routes, host, "-monitor", login::as_wire);
            match second.await {
                Ok((second, _)) => {
                    pooler::check_not_shared(&mut opened.session, &opened.pid, second).await?;
                }
                // The database may have no connection to spare, and nothing points to a pooler.
                Err(_) if is_direct => {}
                Err(HostError::Refused(error) | HostError::Unavailable(error)) => {
                    return Err(error);
                }
            }
            if !is_direct {
                // A pooler with no reset query leaves other programs' statements, under names
                // that the driver uses too.
                opened.session.row("DEALLOCATE ALL").await?;
            }
            Ok(())
        };
        match timeout(limit, testing).await {
            Ok(tested) => tested.map_err(HostError::Refused)?,
            Err(_) => return Err(HostError::Unavailable(ConnectError::silence(limit))),
        }
        self.tested_sharing.store(true, Relaxed);
        Ok(())
    }

    fn config_for(&self, host: usize, role: &str, watches_client: bool) -> Config {
        let mut config = self.config.clone();
        if let Ok(password) = &self.passwords[host] {
            config.password(password);
        }
        let name = self.config.get_application_name().unwrap_or("txcoord");
        config.application_name(format!("{name}{role}"));
        if watches_client {
            let options = self.config.get_options().unwrap_or_default();
            config.options(format!("{WATCH_CLIENT} {options}"));
        }
        config
    }
}

/// What the driver needs for the login itself. We dial, and settle TLS, before it starts.
fn take_config(url: &mut Url) -> Result<Config, ConnectError> {
    let mut config = Config::new();
    config
        .ssl_mode(SslMode::Require)
        .ssl_negotiation(SslNegotiation::Direct);
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    take_choice(url, "channel_binding", &bindings)?.map(|binding| config.channel_binding(binding));
    url.user.as_ref().map(|user| config.user(user));
    url.database.as_ref().map(|name| config.dbname(name));
    url.take("options").map(|options| config.options(options));
    url.take("application_name")
        .or(url.take("fallback_application_name"))
        .map(|name| config.application_name(name));
    Ok(config)
}

fn take_passwords(url: &mut Url, hosts: &[Host]) -> Vec<Result<String, String>> {
    let file = url.take("passfile");
    let given = url.password.take().or_else(|| env::var("PGPASSWORD").ok());
    if let Some(password) = given.filter(|password| !password.is_empty()) {
        return vec![Ok(password); hosts.len()];
    }
    let own_name = || Some(User::from_uid(Uid::effective()).ok()??.name);
    let user = url.user.clone().or_else(own_name).unwrap_or_default();
    let database = url.database.as_ref().unwrap_or(&user);
    let look_up = |host| password_file::look_up(file.as_deref(), host, database, &user);
    hosts.iter().map(look_up).collect()
}
