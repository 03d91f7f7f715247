use std::{fs, net::TcpListener, process::Command};

use nix::sys::signal::Signal;
use tempfile::NamedTempFile;
use txcoord_tests::{cluster::closed_address, prelude::*};

use crate::process::{Process, assert_says, refusal, txcoord};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../txcoord.example.toml");

fn secret_url() -> String {
    format!("postgres://app:hunter2@{}/shop", closed_address())
}

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

fn serve_with(config: &NamedTempFile) -> Command {
    txcoord(&["serve", "--config", config.path().to_str().unwrap()])
}

/// The one option that a caller can read back.
async fn idle_timeout_ms(command: &mut Command) -> u64 {
    let mut server = Process::spawn(command);
    let scope = server.client().await.begin(Supports).await;
    scope.keep_alive().await.unwrap()
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file_which_beats_the_default() {
    let secret_url = &*secret_url();
    let db = Database::fresh().await;
    let mut command = txcoord(&["serve"]);
    command.env("TXCOORD_DATABASE_URL", db.url());
    assert_eq!(idle_timeout_ms(&mut command).await, 60_000);

    let config = file(format!(
        "idle_timeout = '70s'\ndatabase_url = '{secret_url}'"
    ));
    command.env("TXCOORD_CONFIG", config.path());
    assert_eq!(idle_timeout_ms(&mut command).await, 70_000);

    command.env("TXCOORD_IDLE_TIMEOUT", "");
    assert_eq!(idle_timeout_ms(&mut command).await, 70_000);

    command.env("TXCOORD_IDLE_TIMEOUT", "80s");
    assert_eq!(idle_timeout_ms(&mut command).await, 80_000);

    command.env("TXCOORD_DATABASE_URL", secret_url);
    command.args(["--idle-timeout", "1m 30s", "--database-url", &db.url()]);
    assert_eq!(idle_timeout_ms(&mut command).await, 90_000);
}

#[tokio::test]
async fn a_config_file_works_however_an_editor_saved_it() {
    let db = Database::fresh().await;
    let text = format!(
        "# café\ndatabase-url = ['shop={}']\nidle_timeout = \"45s\"\npool-size = '2'\ndemo = true\n",
        db.url()
    );
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 5] = [
        text.clone().into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|latin1| latin1 as u8).collect(),
    ];
    for bytes in saved {
        assert_eq!(idle_timeout_ms(&mut serve_with(&file(bytes))).await, 45_000);
    }
}

#[tokio::test]
async fn the_example_file_serves_and_gives_the_defaults_of_the_help() {
    let db = Database::fresh().await;
    let mut command = txcoord(&["serve", "--config", EXAMPLE, "--database-url", &db.url()]);
    assert_eq!(idle_timeout_ms(&mut command).await, 60_000);

    let help = txcoord(&["serve", "--help"]).output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    let help = help.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut example: toml::Table = fs::read_to_string(EXAMPLE).unwrap().parse().unwrap();
    example.remove("database_url").unwrap();
    for (key, value) in example {
        let (key, value) = (key.to_uppercase(), value.to_string().replace('"', ""));
        assert_says(&help, &format!("[env: TXCOORD_{key}] [default: {value}]"));
    }
}

#[tokio::test]
async fn a_mistake_in_the_file_is_named_with_its_line_and_never_quoted() {
    let mistakes = [
        ("pool_sise = 3", "unknown key 'pool_sise'"),
        ("[server]", "unknown key 'server'"),
        ("'postgres://a:hunter2@h' = 1", "unknown key"),
        ("config = 'other.toml'", "unknown key 'config'"),
        ("pool_size = 0", "pool_size: expected a whole number from 1"),
        ("pool_size = [1, 2]", "pool_size: expected one value"),
        ("idle_timeout = 30", "idle_timeout: expected a duration"),
        ("busy-timeout = '0s'", "busy-timeout: must be longer"),
        ("pool_timeout = '2years'", "pool_timeout: must be at most"),
        ("pool_timeout = 'hunter2'", "pool_timeout: expected"),
        ("default-timeout = '2m'", "default-timeout: set twice"),
        ("database_url = 'hunter2'", "database_url: expected a URL"),
        ("database_url = { a = 'hunter2' }", "database_url: expected"),
        ("database_url = postgres://a:hunter2@h", "not valid TOML"),
        ("database_url = \"postgres://a:hunter2@h", "not valid TOML"),
        (
            "pool_size =\u{a0}3",
            "not valid TOML: the line has a no-break",
        ),
        (
            "listen = “a:1”",
            "not valid TOML: the line has curly quotes",
        ),
    ];
    for (line, problem) in mistakes {
        let config = file(format!("default_timeout = '1m'\n{line}\n"));
        let error = refusal(&mut serve_with(&config)).await;
        let path = config.path().display();
        assert_says(&error, &format!("{path}, line 2: {problem}"));
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_read_faithfully_is_refused() {
    let latin1 = file(b"data_dir = 'caf\xe9'");
    assert_says(&refusal(&mut serve_with(&latin1)).await, "as UTF-8");
    let unmarked_utf16 = file(b"#\0\n\0");
    assert_says(&refusal(&mut serve_with(&unmarked_utf16)).await, "as UTF-8");
    let missing = refusal(&mut txcoord(&["serve", "--config", "missing.toml"])).await;
    assert_says(&missing, "cannot read config file missing.toml");
}

#[tokio::test]
async fn a_mistake_on_the_command_line_is_one_line_without_the_password() {
    let secret_url = &*secret_url();
    let switch = format!("--demo={secret_url}");
    let mistakes: [(&[&str], &str); 10] = [
        (&["serve"], "no database"),
        (&[secret_url], "unrecognized subcommand"),
        (&["serve", secret_url], "unexpected argument"),
        (&["serve", "--databse-url", secret_url], "--database-url?"),
        (&["serve", "--listen", secret_url], "--listen: expected"),
        (&["serve", "--config", secret_url], "not a URL"),
        (&["serve", "--pool-size", "-1"], "--pool-size: expected"),
        (&["serve", "--database-url", secret_url], "refused"),
        (&["dev", &switch], "--demo: "),
        (&["demo", "--endpoint", secret_url], "--endpoint: expected"),
    ];
    for (args, problem) in mistakes {
        let error = refusal(&mut txcoord(args)).await;
        assert_says(&error, problem);
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn a_mistake_in_the_environment_names_its_variable() {
    let secret_url = &*secret_url();
    let error = refusal(txcoord(&["serve"]).env("TXCOORD_POOL_SIZE", "0")).await;
    assert_says(&error, "TXCOORD_POOL_SIZE: expected a whole number from 1");

    let twins = format!("a={secret_url}\n a={secret_url}");
    let error = refusal(txcoord(&["serve"]).env("TXCOORD_DATABASE_URL", twins)).await;
    assert_says(&error, "more than one database is called a");
}

#[test]
fn the_help_shows_no_value_from_the_environment_or_the_file() {
    let secret_url = &*secret_url();
    let config = file(format!("database_url = '{secret_url}'"));
    let mut command = serve_with(&config);
    command.env("TXCOORD_DATABASE_URL", secret_url);
    let output = command.arg("--help").output().unwrap();
    assert!(output.status.success());
    let help = String::from_utf8(output.stdout).unwrap();
    assert_says(&help, "TXCOORD_DATABASE_URL");
    assert!(!help.contains("hunter2"), "{help}");
}

#[tokio::test]
async fn a_port_in_use_is_reported_before_any_database_is_touched() {
    let secret_url = &*secret_url();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let args = ["serve", "--database-url", secret_url, "--listen", &address];
    let error = refusal(&mut txcoord(&args)).await;
    assert_says(&error, &format!("{address}: the port is already in use"));
}

#[tokio::test]
async fn it_serves_with_a_closed_stdout() {
    let db = Database::fresh().await;
    let address = format!("127.0.0.1:{}", txcoord_tests::cluster::unused_port());
    let mut command = txcoord(&["serve", "--database-url", &db.url(), "--listen", &address]);
    let mut server = Process::spawn_with_closed_stdout(&mut command);
    let is_open = async || tokio::net::TcpStream::connect(&address).await.is_ok();
    eventually("the port opens", is_open).await;

    let client = Client::connect(&format!("http://{address}")).await;
    client.once(Required, "select 1").await.unwrap();
    assert!(server.stop(Signal::SIGTERM).await.success());
}
