//! A process that keeps namespaces alive, and is spoken to in lines.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use anyhow::{Context, Result, bail};
use tempfile::tempfile;

use crate::layout;

/// It ends when its standard input closes, so at the latest with this process.
pub struct Holder {
    process: Child,
    output: BufReader<ChildStdout>,
    /// Its standard error.
    messages: File,
}

impl Holder {
    pub fn start(command: &mut Command) -> Result<Self> {
        let messages = tempfile()?;
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(messages.try_clone()?).spawn()?;
        let output = BufReader::new(process.stdout.take().context("no standard output")?);
        Ok(Self { process, output, messages })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            self.process.wait()?;
            bail!("the sandbox stopped:\n{}", self.messages()?);
        }
        Ok(line)
    }

    pub fn write_empty_line(&mut self) -> Result<()> {
        Ok(writeln!(self.process.stdin.as_mut().context("no standard input")?)?)
    }

    pub fn messages(&self) -> Result<String> {
        Ok(layout::read_end(self.messages.try_clone()?)?)
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // This closes its standard input first.
        self.process.wait().ok();
    }
}
