//! Which running box serves a port.
//!
//! A box holds an abstract socket for each of its ports, whose name has the port's index and the
//! process id. Any user can read those names, and they go when the process does.

use std::{
    fs, io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, bail};

use crate::{
    SECOND,
    os::{self, interface::Interface, xsk},
};

fn prefix(port: &Interface) -> String {
    format!("fecwire-port/{}/", port.index)
}

/// Shows that this process serves a port, for as long as it is kept.
pub struct PortClaim {
    _socket: UnixDatagram,
}

impl PortClaim {
    pub fn new(port: &Interface) -> io::Result<Self> {
        let name = format!("{}{}", prefix(port), std::process::id());
        Ok(Self { _socket: UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)? })
    }
}

/// The process that claims a port.
pub fn claimant(port: &Interface) -> Option<u32> {
    let sockets = fs::read("/proc/thread-self/net/unix").ok()?;
    let start = format!(" @{}", prefix(port));
    String::from_utf8_lossy(&sockets)
        .lines()
        .find_map(|line| line.split_once(&start)?.1.parse().ok())
}

/// Fails if a box serves the port. One that has just been stopped is given time to end.
pub fn ensure_unserved(port: &Interface) -> Result<()> {
    let deadline = os::now() + 3 * SECOND;
    // Any user could make such a name, but only a box also has a socket on the port.
    while let Some(process) = claimant(port)
        && xsk::is_bound(&port.name)?
    {
        if os::now() > deadline {
            let program =
                port.program.map_or("the sockets".into(), |(id, _)| format!("XDP program {id}"));
            bail!(
                "{} has {program} of a running box (process {process}): stop that first",
                port.name
            );
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
