//! `--propagate-link-loss`: while one port has no carrier the other is switched off, so that the
//! routers on both sides see the failure, as they would on a cable.
//!
//! That takes CAP_NET_ADMIN, which a box gives up. So a helper process keeps that one capability.
//! It reads no frames, and takes no orders but to begin. However the box ends, the helper then
//! switches the port on again.

use std::{
    io::{self, Read, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result};
use log::{info, warn};
use nix::sys::prctl;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::ports::PortPair;
use crate::{
    Nanos, SECOND,
    os::{self, netlink::Netlink, privileges},
};

/// How long a port that was switched on or reset may take to get its carrier. Were it given less
/// than it needs, the two ports would switch each other off in turn.
const NEGOTIATION: Nanos = 15 * SECOND;

/// Decides which port to hold down. Ports are numbered 0 and 1.
#[derive(Debug)]
struct Propagation {
    held: Option<usize>,
    /// Until then, a port with no carrier may still be negotiating.
    negotiates_until: Nanos,
}

impl Propagation {
    fn new(now: Nanos) -> Self {
        Self { held: None, negotiates_until: now + NEGOTIATION }
    }

    /// Gives a port to switch, and whether on or off.
    fn step(&mut self, now: Nanos, has_link: [bool; 2]) -> Option<(usize, bool)> {
        match (self.held, has_link) {
            (Some(held), _) if has_link[1 - held] => {
                *self = Self::new(now);
                Some((held, true))
            }
            (None, [true, true]) => {
                self.negotiates_until = 0;
                None
            }
            (None, _) if now >= self.negotiates_until => {
                self.held = has_link.iter().position(|&has_link| has_link);
                Some((self.held?, false))
            }
            _ => None,
        }
    }
}

/// The helper, as the box sees it. Dropping this ends it.
pub struct LinkLossHelper(Child);

impl LinkLossHelper {
    /// Comes before the ports are set up, so that the helper has no hold on their sockets.
    pub fn spawn(from: &str, to: &str) -> Result<Self> {
        let mut helper = Command::new("/proc/self/exe");
        helper.arg0("fecwire").args(["follow-links", "--", from, to]);
        let child = helper.stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        Ok(Self(child.context("cannot start the helper for --propagate-link-loss")?))
    }

    pub fn begin(&mut self) -> Result<()> {
        let pipe = self.0.stdin.as_mut().context("no pipe")?;
        pipe.write_all(b"\n").context("the helper for --propagate-link-loss has ended")
    }
}

impl Drop for LinkLossHelper {
    fn drop(&mut self) {
        // This closes the pipe first.
        self.0.wait().ok();
    }
}

/// The helper. It ends when the box does, and not on signals that were meant for that.
pub fn follow_links(from: &str, to: &str) -> Result<()> {
    prctl::set_name(c"fecwire-links")?;
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    if io::stdin().read_exact(&mut [0]).is_err() {
        return Ok(());
    }
    let ports = PortPair::find(from, to)?;
    let netlink = Netlink::open()?;
    privileges::drop_all_but_net_admin()?;
    let end_of_box = thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    let mut propagation = Propagation::new(os::now());
    while !end_of_box.is_finished()
        && let Ok(both) = ports.read()
    {
        let has_link = both.each_ref().map(|port| port.has_link);
        if let Some((port, on)) = propagation.step(os::now(), has_link) {
            let [name, other] = [port, 1 - port].map(|side| &both[side].name);
            match netlink.set_up(both[port].index, on) {
                Ok(()) if on => info!("switched {name} on, since {other} has its carrier"),
                Ok(()) => warn!("switched {name} off until {other} has its carrier"),
                Err(error) => warn!("cannot switch {name}: {error}"),
            }
        }
        ports.wait(100);
    }
    if let Some(held) = propagation.held {
        netlink.set_up([ports.from(), ports.to()][held].index, true)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_follows_the_other_and_is_given_time_to_come_back() {
        let mut ports = Propagation::new(0);
        assert_eq!(ports.step(SECOND, [true, false]), None);
        assert_eq!(ports.step(2 * SECOND, [true, true]), None);
        assert_eq!(ports.step(3 * SECOND, [false, true]), Some((1, false)));
        assert_eq!(ports.step(60 * SECOND, [false, false]), None);
        assert_eq!(ports.step(61 * SECOND, [true, false]), Some((1, true)));
        assert_eq!(ports.step(70 * SECOND, [true, false]), None);
        // The second port's cable has gone in the meantime.
        assert_eq!(ports.step(76 * SECOND, [true, false]), Some((0, false)));
        assert_eq!(ports.step(80 * SECOND, [false, true]), Some((0, true)));
    }

    #[test]
    fn neither_port_is_held_while_both_have_no_carrier() {
        let mut ports = Propagation::new(0);
        assert_eq!(ports.step(20 * SECOND, [false, false]), None);
        assert_eq!(ports.step(21 * SECOND, [false, true]), Some((1, false)));
    }
}
