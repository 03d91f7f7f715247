//! Runs a client command of the real binary.

use std::process::Stdio;

use serde_json::Value as Json;
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
    time::timeout,
};
use txcoord_tests::{prelude::*, server, wait::PATIENCE};

pub const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

pub fn traced(client: &Client) -> Client {
    client.with_header("traceparent", &format!("00-{TRACE}-00f067aa0ba902b7-01"))
}

#[derive(Clone)]
pub struct Cli(Vec<(&'static str, String)>);

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Cli {
    pub fn at(endpoint: impl ToString) -> Self {
        Self(vec![("TXCOORD_ENDPOINT", endpoint.to_string())])
    }

    pub fn of(server: &Server) -> Self {
        Self::at(server.endpoint())
    }

    pub fn with(&self, variable: &'static str, value: &str) -> Self {
        Self([&self.0[..], &[(variable, value.to_owned())]].concat())
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::from(server::command());
        command.args(args).envs(self.0.clone()).kill_on_drop(true);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub async fn ask(&self, args: &[&str]) -> Ran {
        Ran::of(self.command(args).spawn().unwrap()).await
    }

    /// `txcoord run -`, with `program` on stdin.
    pub async fn start_run(&self, program: impl ToString, flags: &[&str]) -> Child {
        let mut command = self.command(&["run", "-"]);
        let mut child = command.args(flags).stdin(Stdio::piped()).spawn().unwrap();
        let (mut stdin, text) = (child.stdin.take().unwrap(), program.to_string());
        stdin.write_all(text.as_bytes()).await.unwrap();
        child
    }

    pub async fn run(&self, program: impl ToString, flags: &[&str]) -> Ran {
        Ran::of(self.start_run(program, flags).await).await
    }

    /// The first output of a command that holds `text`.
    pub async fn until(&self, args: &[&str], text: &str) -> Ran {
        let mut last = None;
        let shows = async || last.insert(self.ask(args).await).out.contains(text);
        eventually(&format!("{args:?} shows {text}"), shows).await;
        last.unwrap()
    }
}

impl Ran {
    pub async fn of(child: Child) -> Self {
        let output = timeout(PATIENCE, child.wait_with_output()).await;
        let output = output.expect("the command ends").unwrap();
        Self {
            code: output.status.code(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}{}", self.out, self.err);
        self
    }

    /// On stdout, whatever the spacing.
    #[track_caller]
    pub fn shows(&self, text: &str) -> &Self {
        let words = self.out.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains(text), "no {text} in\n{}", self.out);
        self
    }

    /// On stderr.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.err.contains(text), "no {text} in\n{}", self.err);
        self
    }

    #[track_caller]
    pub fn never(&self, text: &str) -> &Self {
        let is_there = self.out.contains(text) || self.err.contains(text);
        assert!(!is_there, "{text:?} is in\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Json {
        assert_eq!(self.out.lines().count(), 1, "{self:?}");
        serde_json::from_str(&self.out).unwrap()
    }
}

/// A bare program of these statements.
pub fn program(statements: &[&str]) -> Json {
    let step = |sql| serde_json::json!({"statement": {"sql": sql}});
    serde_json::json!({"steps": statements.iter().map(step).collect::<Vec<_>>()})
}

/// The node that began a scope's transaction.
pub fn node_of(scope: &Scope) -> &str {
    scope.info.transaction_id.split_once('-').unwrap().0
}
