//! What one leader remembers. It is dropped whole when the leadership ends.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{
    RwLock,
    broadcast::{self, error::RecvError},
};

use super::{
    Operator, admission,
    intake::Intake,
    ledger::Ledger,
    memo::Memo,
    outlook::{Outlook, Verdict},
    watches::Waker,
    workload::Owned,
};
use crate::{
    cluster::Change,
    resource::{Tunnel, Uid},
};

pub struct Term {
    pub operator: Arc<Operator>,
    pub owned: Owned,
    pub waker: Waker,
    /// Each is taken out for the length of its Tunnel's pass.
    pub memos: Mutex<HashMap<Uid, Memo>>,
    /// What the survey found, until the Tunnel's next pass takes it.
    pub verdicts: Mutex<HashMap<Uid, Verdict>>,
    pub outlook: Mutex<Outlook>,
    /// The reaper holds it while it deletes, and work that can wait for that does.
    pub reaping: RwLock<()>,
    intake: Mutex<Intake>,
    ledger: Mutex<Ledger>,
}

impl Term {
    pub fn begin(operator: Arc<Operator>, owned: Owned, waker: Waker) -> Self {
        let ledger = Mutex::new(admission::rebuild_ledger(&operator));
        Self {
            operator,
            owned,
            waker,
            ledger,
            memos: Mutex::default(),
            verdicts: Mutex::default(),
            outlook: Mutex::default(),
            intake: Mutex::default(),
            reaping: RwLock::default(),
        }
    }

    /// Uses the ledger, and wakes the Tunnels whose standing that changed.
    pub fn with_ledger<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = self.ledger.lock();
        let outcome = change(&mut ledger);
        ledger.take_affected().iter().for_each(|uid| self.waker.wake_uid(uid));
        outcome
    }

    /// Whether a new Tunnel may have its first pass now. If not, it is woken when it may.
    pub fn take_turn(&self, tunnel: &Tunnel) -> bool {
        self.intake.lock().enter(tunnel.namespace_name(), &tunnel.id())
    }

    pub fn end_turn(&self, uid: &Uid) {
        let mut intake = self.intake.lock();
        let mut next = intake.leave(uid);
        // One that has gone would get no pass in which to end its turn.
        while let Some(gone) = next.take_if(|next| self.operator.tunnels.get(next).is_none()) {
            next = intake.leave(&gone);
        }
        next.iter().for_each(|next| self.waker.wake_uid(next));
    }

    pub fn forget(&self, uid: &Uid) {
        self.end_turn(uid);
        self.waker.mentions().forget(uid);
        self.memos.lock().remove(uid);
        self.verdicts.lock().remove(uid);
        self.with_ledger(|ledger| ledger.retain(uid, |_, _| false));
    }

    /// Turns changes of Tunnels into passes, for ever.
    pub async fn follow(&self, mut changes: broadcast::Receiver<Change>) {
        loop {
            match changes.recv().await {
                Ok(Change::Updated(key)) => self.waker.wake(key),
                Ok(Change::Removed(tunnel)) => self.forget(&tunnel.id()),
                Ok(Change::Relisted) | Err(RecvError::Lagged(_)) => {
                    let mut known: Vec<Uid> = self.memos.lock().keys().cloned().collect();
                    known.extend(self.ledger.lock().members().cloned());
                    known.extend(self.intake.lock().members().cloned());
                    known.iter().filter(|uid| !self.operator.tunnels.exists(uid)).for_each(|uid| self.forget(uid));
                    self.waker.wake_all();
                }
                Err(RecvError::Closed) => return,
            }
        }
    }
}
