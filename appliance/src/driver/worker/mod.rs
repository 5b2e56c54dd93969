//! What the live drivers, AF_XDP and UDP, have in common: the work of a worker thread other than
//! moving frames.
//!
//! A worker never waits for another thread. Other threads use the [`WorkerSet`] to leave requests
//! in its mailbox, and the worker calls its [`WorkerControl`] between batches to deal with them.
//!
//! | module | job |
//! | --- | --- |
//! | `wakeup` | sleeping, and being woken for a request |
//! | `reload` | taking up a new selection of flows |
//! | `reports` | giving measurements to the thread that shows them |
//! | `repair_socket`, `repair_sockets` | sending and receiving the datagrams of the repair protocol |
//! | `control` | calling those in turn, and carrying out the stage's outbox |

mod control;
mod reload;
mod repair_socket;
mod repair_sockets;
mod reports;
mod set;
mod wakeup;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
pub use control::WorkerControl;
use reload::ReloadSlot;
use repair_sockets::DatagramInbox;
pub use repair_sockets::RepairSockets;
use reports::ReportSlot;
pub use set::WorkerSet;
use wakeup::Wakeup;

use crate::{repair::Membership, stats::Snapshot};

/// A membership, and whether it begins or ends. Each driver has a thread that makes these changes.
pub type MembershipChange = (Membership, bool);

/// A running stage, as the thread that started it sees it.
pub trait LiveDriver {
    fn workers(&self) -> Arc<WorkerSet>;

    /// Describes its ports and workers in one line.
    fn describe(&self) -> String;

    /// Watches the ports for this long, or until a signal comes. Gives false once a worker has
    /// ended.
    fn watch(&mut self, milliseconds: u16) -> Result<bool>;

    /// Releases what is held, and ends.
    fn stop(&mut self) -> Result<Snapshot>;
}

/// Locks a mutex, even if a thread has panicked while holding it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All that one worker shares with other threads. Whoever leaves something here notifies `wakeup`.
struct WorkerMailbox {
    wakeup: Wakeup,
    reload: ReloadSlot,
    reports: ReportSlot,
    datagrams: DatagramInbox,
}
