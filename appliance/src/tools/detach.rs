//! `fecwire detach`: takes the XDP program off ports where a box has left it.

use anyhow::{Result, ensure};
use log::info;

use crate::{
    driver::xdp::{
        find_port,
        hook::{self, PortProgram},
    },
    os::{interface::Interface, netlink::Netlink, privileges},
};

#[derive(Debug, clap::Args)]
pub struct DetachArgs {
    /// The ports. Most drivers reset the link, for 1 to 10 s
    #[arg(value_name = "IF", required_unless_present = "all")]
    ports: Vec<String>,
    /// Every port that has fecwire's program
    #[arg(long, conflicts_with = "ports")]
    all: bool,
}

/// A port that must be left alone is an error, but the other ports are still dealt with.
pub fn run(args: &DetachArgs) -> Result<()> {
    let netlink = Netlink::open()?;
    let mut ports: Vec<Interface> =
        args.ports.iter().map(|name| find_port(&netlink, name)).collect::<Result<_>>()?;
    if args.all {
        let all = nix::net::if_::if_nameindex()?;
        ports.extend(all.iter().filter_map(|each| netlink.by_index(each.index()).ok()));
        ports.retain(|port| matches!(PortProgram::of(port), PortProgram::Ours(..)));
        if ports.is_empty() {
            info!("no port has fecwire's XDP program");
            return Ok(());
        }
    }
    privileges::check()?;
    let errors = ports.iter().filter_map(|port| hook::detach(&netlink, port.index).err());
    let failures: Vec<String> = errors.map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}
