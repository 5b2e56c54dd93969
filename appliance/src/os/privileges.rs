//! What a live box needs to set itself up, and giving it up afterwards.

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::{
    sys::prctl,
    unistd::{Gid, Uid, setgid, setgroups, setuid},
};

const NOBODY: u32 = 65534;

/// The capabilities that a live box needs and this process lacks.
pub fn missing() -> Result<Vec<String>> {
    use Capability::*;
    let held = caps::read(None, CapSet::Effective)?;
    // CAP_SYS_ADMIN includes the two that were split from it.
    let included = |cap| matches!(cap, CAP_BPF | CAP_PERFMON) && held.contains(&CAP_SYS_ADMIN);
    let needed = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON].into_iter();
    let missing = needed.filter(|&cap| !held.contains(&cap) && !included(cap));
    Ok(missing.map(|cap| cap.to_string()).collect())
}

pub fn check() -> Result<()> {
    let missing = missing()?;
    ensure!(
        missing.is_empty(),
        "live ports need privileges that this process lacks ({}): run it as root, with sudo. \
         Captures, with --read and --write, need none",
        missing.join(", ")
    );
    Ok(())
}

/// Gives up root and all capabilities. Capabilities belong to a thread, so this comes before any
/// other thread is started.
pub fn drop_all() -> Result<()> {
    drop_all_but(&CapsHashSet::new())
}

/// The same for a process that goes on switching ports on and off.
pub fn drop_all_but_net_admin() -> Result<()> {
    prctl::set_keepcaps(true)?;
    drop_all_but(&[Capability::CAP_NET_ADMIN].into())
}

fn drop_all_but(kept: &CapsHashSet) -> Result<()> {
    prctl::set_no_new_privs()?;
    // These need capabilities or ids that a container may not have. Those below are what counts.
    caps::clear(None, CapSet::Bounding).ok();
    if Uid::effective().is_root() {
        let parent_death = prctl::get_pdeathsig()?;
        setgroups(&[]).ok();
        setgid(Gid::from_raw(NOBODY)).and_then(|()| setuid(Uid::from_raw(NOBODY))).ok();
        // A change of user resets this.
        prctl::set_pdeathsig(parent_death)?;
    }
    caps::clear(None, CapSet::Ambient)
        .and_then(|()| caps::clear(None, CapSet::Inheritable))
        .and_then(|()| caps::set(None, CapSet::Effective, kept))
        .and_then(|()| caps::set(None, CapSet::Permitted, kept))
        .context("cannot drop capabilities")
}
