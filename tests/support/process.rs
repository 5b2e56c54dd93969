//! The built binary, and other programs.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStderr, Command, Stdio},
    thread,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

pub const FECWIRE: &str = env!("CARGO_BIN_EXE_fecwire");

/// A program with arguments that have no spaces in them.
pub fn command(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).env("RUST_BACKTRACE", "1");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub struct Ended {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ended {
    pub fn ok(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    pub fn json(self) -> Value {
        serde_json::from_slice(&self.ok()).unwrap()
    }

    /// Checks for one clear message.
    pub fn failed(self, code: i32, words: &str) -> Vec<u8> {
        let Self { stderr, .. } = &self;
        assert_eq!((self.code, stderr.matches("error:").count()), (Some(code), 1), "{stderr}");
        assert!(
            stderr.contains(words) && !stderr.contains("panicked") && !stderr.contains("backtrace"),
            "{stderr}"
        );
        self.stdout
    }
}

pub fn run(command: &mut Command, input: &[u8]) -> Ended {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    Ended {
        code: output.status.code(),
        stdout: output.stdout,
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

pub fn fecwire(arguments: &str) -> Ended {
    run(&mut command(FECWIRE, arguments), &[])
}

/// Runs a stage from standard input to standard output.
pub fn filter(arguments: &str, capture: &[u8]) -> Ended {
    run(&mut command(FECWIRE, &format!("{arguments} --read - --write -")), capture)
}

/// A program that runs until it is stopped, or this is dropped.
pub struct Running {
    child: Option<Child>,
    stderr: BufReader<ChildStderr>,
    pub said: String,
}

impl Running {
    /// Returns when the program has printed `word`.
    pub fn start(command: &mut Command, word: &str) -> Self {
        let mut child = command.spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let mut running = Self { child: Some(child), stderr, said: String::new() };
        running.wait_for(word);
        running
    }

    pub fn wait_for(&mut self, word: &str) {
        let start = self.said.len();
        while !self.said[start..].contains(word) {
            assert!(
                self.stderr.read_line(&mut self.said).unwrap() > 0,
                "no {word:?} in: {}",
                self.said
            );
        }
    }

    /// The line in which a box names its ports and its mode.
    pub fn ready_line(&self) -> &str {
        self.said.lines().find(|line| line.starts_with("ready")).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn wait(mut self) -> Ended {
        let (child, mut stderr) = (self.child.take().unwrap(), std::mem::take(&mut self.said));
        let output = thread::scope(|scope| {
            scope.spawn(|| std::io::Read::read_to_string(&mut self.stderr, &mut stderr));
            child.wait_with_output().unwrap()
        });
        Ended { code: output.status.code(), stdout: output.stdout, stderr }
    }

    /// Stops a box, and gives its report.
    pub fn stop(self) -> Value {
        self.signal(Signal::SIGTERM);
        let report = self.wait().json();
        assert_eq!(report["events"]["leaked_frames"], 0);
        report
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().and_then(|()| child.wait()).unwrap();
        }
    }
}
