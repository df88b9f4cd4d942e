//! The `process` target: a program that speaks the line protocol on its standard streams.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::{Output, ValueSets, Values};
use serde::Deserialize;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::process::{ChildStdin, ChildStdout};

use crate::adapter::Adapter;
use crate::child::{Program, Running};
use crate::fault_policy::FaultPolicy;
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::lines::{MAX_LINE_BYTES, read_line};
use crate::log::{Log, escape};
use crate::spec_error::{SpecError, check_proposition};
use crate::target::{Deadlines, Diagnostics, Fault, FaultKind, Harness, Listening, Target};
use crate::traffic::Channel;

/// How long the program gets to clean up after its input is closed.
const EXIT_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    command: Vec<String>,
    inputs: Vec<Form<InputSpec>>,
    on_exit: Option<String>,
    instances: Option<usize>,
}

/// The long form of an entry of `inputs`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct InputSpec {
    name: String,
    #[serde(default)]
    values: ValueSets,
}

impl Kind for Spec {
    const NAME: &str = "process";
    const ABOUT: &str = "A program that speaks the line protocol";
    const TEMPLATE: &[(&str, &str)] = template!("process.toml", "process.py");

    fn prepare(&self, _: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let program = Program::new("command", &self.command, folder)?;
        self.on_exit.iter().try_for_each(|name| check_proposition("on_exit", name))?;
        let input = |form: &Form<InputSpec>| match form {
            Form::Text(name) => Ok(InputSpec { name: name.clone(), values: ValueSets::default() }),
            Form::Table(input) => Ok(input.clone()),
            Form::List(_) => {
                Err(SpecError::new("inputs", "each entry is a name, or a table with `name` and `values`"))
            }
        };
        let inputs: Vec<InputSpec> = self.inputs.iter().map(input).collect::<Result<_, _>>()?;
        let requests: Arc<[String]> = inputs.iter().map(|input| format!("step {}\n", input.name)).collect();
        let adapter =
            Adapter::extended(inputs.iter().map(|input| input.name.clone()).collect(), move |instance| {
                Box::new(Process {
                    program: program.clone().with_instance(instance.index),
                    requests: requests.clone(),
                    log: instance.log,
                    session: None,
                    reply: Vec::new(),
                    evidence: None,
                })
            });
        let adapter = inputs.into_iter().fold(adapter, |it, input| it.with_values(&input.name, input.values));
        Ok(Adapter {
            on_gone: self.on_exit.clone(),
            stays_through_resets: true,
            instances: self.instances.unwrap_or(1),
            ..adapter
        })
    }
}

struct Process {
    program: Program,
    requests: Arc<[String]>,
    log: Log,
    session: Option<Session>,
    reply: Vec<u8>,
    evidence: Option<String>,
}

struct Session {
    running: Running,
    stdin: ChildStdin,
    stdout: BufReader<ChildStdout>,
}

impl Process {
    async fn exchange(&mut self, request: &str) -> Result<Output, Fault> {
        let Some(session) = &mut self.session else {
            return Err(Fault::new(FaultKind::Gone, "the program is not running"));
        };
        self.log.traffic().add(Channel::Sent, request.as_bytes());
        let sent = session.stdin.write_all(request.as_bytes()).await;
        let read = if sent.is_ok() { read_line(&mut session.stdout, &mut self.reply).await } else { sent };
        if session.running.has_logged() {
            // Another task reads standard error, and what it has waiting belongs to this step.
            tokio::task::yield_now().await;
        }
        if read.is_ok() {
            self.log.traffic().add(Channel::Received, &self.reply);
        }
        let garbled = |message: String| Err(Fault::new(FaultKind::Garbled, message));
        if read.is_err() || !self.reply.ends_with(b"\n") {
            if read.is_ok() && self.reply.len() == MAX_LINE_BYTES {
                return garbled(format!("the reply is longer than the limit of {MAX_LINE_BYTES} bytes"));
            }
            let exit = session.running.describe_exit().await;
            self.evidence = Some(session.running.last_lines().join("\n")).filter(|text| !text.is_empty());
            return Err(Fault::new(FaultKind::Gone, format!("the program {exit}")));
        }
        // A second line would answer the next request, and shift every reply after it.
        if !session.stdout.buffer().is_empty() {
            return garbled(format!(
                "the program answered with more than one line (\"{:.80}\", then \"{:.80}\"); print anything else to standard error",
                escape(self.reply.trim_ascii_end()),
                escape(session.stdout.buffer().trim_ascii_end()),
            ));
        }
        match str::from_utf8(&self.reply) {
            Ok(text) => Ok(Output::parse(text.trim_start_matches('\u{feff}'))),
            Err(_) => garbled(format!("the reply \"{:.80}\" is not UTF-8", escape(&self.reply))),
        }
    }
}

#[async_trait]
impl Target for Process {
    async fn reset(&mut self) -> Result<Output, Fault> {
        if self.session.is_none() {
            let (running, stdin, stdout) = self.program.start_piped(&self.log)?;
            self.session = Some(Session { running, stdin, stdout: BufReader::new(stdout) });
        }
        self.evidence = None;
        self.exchange("reset\n").await
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        let requests = self.requests.clone();
        self.exchange(&requests[input]).await
    }

    async fn step_with_values(&mut self, input: usize, values: &Values) -> Result<Output, Fault> {
        self.exchange(&(values.spell(self.requests[input].trim_end_matches('\n')) + "\n")).await
    }

    /// Stops the program, because it might still send a late reply. The next reset starts it again.
    async fn recover(&mut self, _attempt: u32) -> Result<(), Fault> {
        if let Some(mut session) = self.session.take() {
            session.running.stop(Duration::ZERO).await;
        }
        Ok(())
    }

    async fn close(&mut self) {
        if let Some(Session { mut running, stdin, stdout: _stdout }) = self.session.take() {
            drop(stdin);
            running.stop(EXIT_GRACE).await;
        }
    }
}

impl Deadlines for Process {}

impl Harness for Process {}

impl Listening for Process {}

impl Diagnostics for Process {
    fn raw_reply(&self) -> Option<String> {
        Some(format!("\"{}\"", escape(&self.reply)))
    }

    fn take_evidence(&mut self) -> Option<String> {
        self.evidence.take()
    }
}
