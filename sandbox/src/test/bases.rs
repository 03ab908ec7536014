//! The bases that no test is using. A base is a sandbox's network, etcd and API server.

use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;

use super::holder::Holder;
use crate::host::{Blueprint, namespaces};

static IDLE: Mutex<Vec<Base>> = Mutex::new(Vec::new());
/// A start keeps the processors busy, and several at once would upset the timing of running tests.
static STARTING: Mutex<()> = Mutex::new(());

pub struct Base {
    holder: Holder,
    /// The folders of the programs that it has, which tell its versions.
    tools: Vec<PathBuf>,
}

impl Base {
    /// An idle one that fits, or else a new one.
    pub fn take(blueprint: &Blueprint) -> Result<Self> {
        let _turn = STARTING.lock();
        let idle = IDLE.lock().extract_if(.., |base| base.tools == blueprint.tools).next();
        if let Some(base) = idle {
            return Ok(base);
        }
        let mut holder = Holder::start(namespaces::create(blueprint)?.arg("base"))?;
        holder.read_line()?;
        Ok(Self { holder, tools: blueprint.tools.clone() })
    }

    pub fn id(&self) -> u32 {
        self.holder.id()
    }

    /// Has it undo what the test did, and keeps it for the next. Whatever ran on it must have ended.
    pub fn give_back(mut self) -> Result<()> {
        self.holder.write_empty_line()?;
        self.holder.read_line()?;
        IDLE.lock().push(self);
        Ok(())
    }
}
