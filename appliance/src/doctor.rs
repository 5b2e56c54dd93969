//! `fecwire doctor`: whether a machine and two ports are ready for a box. It changes nothing.

use anyhow::{Result, ensure};
use caps::{CapSet, Capability};
use nix::sys::{
    resource::{Resource, getrlimit},
    utsname::uname,
};
use serde::Serialize;
use serde_json::json;

use crate::{
    live::{BRIDGE_PREFIX, find_port},
    os::{
        ethtool,
        files::print,
        netlink::{Interface, Netlink},
        privileges,
        xdp::Support,
    },
    stats::{printable, word},
};

/// The largest MTU whose frames fit a socket's.
const MAX_MTU: usize = 3818;

/// The frames of one queue, in MiB: 12,288 of 2 KiB.
const MIB_FOR_A_QUEUE: u64 = 24;

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {
    /// The in port
    #[arg(value_name = "IN")]
    from: String,
    /// The out port
    #[arg(value_name = "OUT")]
    to: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// A box runs, but not as well as it could.
    Warn,
    /// A box does not start.
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    level: Level,
    topic: &'static str,
    finding: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, topic: &'static str, finding: String) {
        self.0.push(Finding { level: Level::Ok, topic, finding, fix: None });
    }

    fn flag(&mut self, level: Level, topic: &'static str, finding: String, fix: String) {
        self.0.push(Finding { level, topic, finding, fix: Some(fix) });
    }

    fn machine(&mut self) -> Result<()> {
        let release = uname()?.release().to_string_lossy().into_owned();
        let numbers: Vec<u32> = release
            .split(|c: char| !c.is_ascii_digit())
            .map_while(|part| part.parse().ok())
            .take(2)
            .collect();
        let upgrade = "apt-get install linux-image-generic && reboot".into();
        match &numbers[..] {
            old if old < &[5, 11][..] => self.flag(
                Level::Fail,
                "kernel",
                format!("Linux {release} is older than 5.11"),
                upgrade,
            ),
            old if old < &[5, 19][..] => self.flag(
                Level::Warn,
                "kernel",
                format!("Linux {release} may refuse a reload: that needs 5.19"),
                upgrade,
            ),
            _ => self.ok("kernel", format!("Linux {release}")),
        }
        match privileges::missing()?.join(", ") {
            missing if missing.is_empty() => {
                self.ok("privileges", "this user may set up ports".into())
            }
            missing => self.flag(
                Level::Fail,
                "privileges",
                format!("this user lacks {missing}"),
                "sudo fecwire …".into(),
            ),
        }
        Ok(())
    }

    fn port(&mut self, port: &Interface, is_in: bool) -> Result<()> {
        let (name, quoted, support) = (&port.name, word(&port.name), Support::of(port.index)?);
        if !port.has_link {
            self.flag(
                Level::Warn,
                "link",
                format!("{name} is down, or has no cable"),
                format!("ip link set dev {quoted} up"),
            );
        }
        match support.zero_copy {
            Some(true) => self.ok("driver", format!("{name} has zero-copy XDP")),
            Some(false) if support.native => {
                self.ok("driver", format!("{name} has native XDP in copy mode, and no zero-copy"))
            }
            _ => {
                let finding = format!(
                    "{name} does not report native XDP, and may get the slower generic mode"
                );
                self.flag(
                    Level::Warn,
                    "driver",
                    finding,
                    format!("ethtool -i {quoted}  # ice, i40e, ixgbe, igc and mlx5 have zero-copy"),
                );
            }
        }
        match support.attached_program {
            None => self.ok("XDP programs", format!("{name} has none")),
            Some(id) => {
                let fix = format!(
                    "ip link set dev {quoted} xdp off; ip link set dev {quoted} xdpgeneric off  # or stop the process that holds it"
                );
                self.flag(
                    if is_in { Level::Fail } else { Level::Warn },
                    "XDP programs",
                    format!("{name} has program {id}"),
                    fix,
                );
            }
        }
        if ethtool::merges_frames(name) {
            self.flag(
                Level::Warn,
                "offloads",
                format!("{name} has LRO on, which rules out native XDP"),
                format!("ethtool -K {quoted} lro off"),
            );
        } else if is_in && !port.is_veth && ethtool::strips_tags(name) {
            self.flag(
                Level::Warn,
                "offloads",
                format!("{name} strips VLAN tags, which a box will switch off"),
                format!("ethtool -K {quoted} rxvlan off"),
            );
        } else {
            self.ok("offloads", format!("{name} has none that is in the way"));
        }
        if port.mtu > MAX_MTU {
            let finding = format!(
                "{name} has an MTU of {}: frames over {MAX_MTU} pass unprotected, and drivers may refuse native XDP",
                port.mtu
            );
            self.flag(Level::Warn, "MTU", finding, format!("ip link set dev {quoted} mtu 1500"));
        }
        let is_v4 = |own: &nix::ifaddrs::InterfaceAddress| {
            own.address.is_some_and(|address| address.as_sockaddr_in().is_some())
        };
        if nix::ifaddrs::getifaddrs()?.any(|own| own.interface_name == *name && is_v4(&own)) {
            let finding = format!(
                "{name} has an IP address, which stops working in a bridge: do not log in through it"
            );
            self.flag(Level::Warn, "address", finding, format!("ip -4 address flush dev {quoted}"));
        }
        Ok(())
    }

    fn pair(&mut self, from: &Interface, to: &Interface, netlink: &Netlink) -> Result<()> {
        let (cores, (rx, _), (_, tx)) = (
            core_affinity::get_core_ids().map_or(1, |cores| cores.len()),
            ethtool::queues(&from.name),
            ethtool::queues(&to.name),
        );
        let set_queues = |port: &Interface, count: usize| match port.is_veth {
            true => format!("ethtool -L {} rx {count} tx {count}", word(&port.name)),
            false => format!("ethtool -L {} combined {count}", word(&port.name)),
        };
        if rx > cores {
            self.flag(
                Level::Warn,
                "queues",
                format!("{} has {rx} queues for {cores} cores, and each takes memory", from.name),
                set_queues(from, cores),
            );
        } else if tx < rx {
            self.flag(
                Level::Warn,
                "queues",
                format!(
                    "{} has {rx} queues, but {} only {tx}: that limits the workers",
                    from.name, to.name
                ),
                set_queues(to, rx),
            );
        } else {
            self.ok("queues", format!("{rx} on {}, each with a worker", from.name));
        }
        if to.mtu < from.mtu {
            let finding = format!(
                "{} has an MTU of {}, less than the {} of {}: large frames would be lost",
                to.name, to.mtu, from.mtu, from.name
            );
            self.flag(
                Level::Warn,
                "MTU",
                finding,
                format!("ip link set dev {} mtu {}", word(&to.name), from.mtu),
            );
        } else {
            self.ok("MTU", format!("{} in, {} out", from.mtu, to.mtu));
        }
        let (needed, limit) = (
            MIB_FOR_A_QUEUE * rx as u64 * if from.mtu.max(to.mtu) > 1770 { 2 } else { 1 },
            getrlimit(Resource::RLIMIT_MEMLOCK)?.0 >> 20,
        );
        if limit >= needed || caps::has_cap(None, CapSet::Effective, Capability::CAP_IPC_LOCK)? {
            self.ok("locked memory", format!("the {needed} MiB that the rings need may be locked"));
        } else {
            self.flag(
                Level::Warn,
                "locked memory",
                format!("{limit} MiB may be locked, and full rings need {needed}"),
                format!("ulimit -l {}", needed << 10),
            );
        }
        let bridge =
            from.controller.or(to.controller).map(|index| netlink.by_index(index)).transpose()?;
        let is_usable = |bridge: &Interface| {
            let own = |port: &Interface| {
                port.controller
                    .map_or(bridge.name.starts_with(BRIDGE_PREFIX), |index| index == bridge.index)
            };
            bridge.is_bridge && own(from) && own(to)
        };
        match bridge {
            None => self.ok("bridge", "there is none, and a box will make one".into()),
            Some(bridge) if is_usable(&bridge) => self.ok("bridge", bridge.name),
            Some(_) => {
                let free = [from, to]
                    .into_iter()
                    .filter(|port| port.controller.is_some())
                    .map(|port| format!("ip link set dev {} nomaster", word(&port.name)));
                self.flag(
                    Level::Fail,
                    "bridge",
                    "the ports are not in one bridge, and one is taken".into(),
                    free.collect::<Vec<String>>().join("; "),
                );
            }
        }
        Ok(())
    }
}

pub fn run(args: &DoctorArgs) -> Result<()> {
    let (mut findings, netlink) = (Findings::default(), Netlink::open()?);
    findings.machine()?;
    let mut ports = Vec::new();
    for (name, is_in) in [(&args.from, true), (&args.to, false)] {
        match find_port(&netlink, name) {
            Ok(port) => findings.port(&port, is_in).map(|()| ports.push(port))?,
            Err(error) => {
                findings.flag(Level::Fail, "port", error.to_string(), "ip -brief link".into())
            }
        }
    }
    match &ports[..] {
        [from, to] if from.index == to.index => findings.flag(
            Level::Fail,
            "port",
            "a box needs two ports".into(),
            "ip -brief link".into(),
        ),
        [from, to] => findings.pair(from, to, &netlink)?,
        _ => {}
    }
    let failures = findings.0.iter().filter(|finding| finding.level == Level::Fail).count();
    let line = |Finding { level, topic, finding, fix }: &Finding| {
        let level = ["ok", "WARN", "FAIL"][*level as usize];
        let fix =
            fix.as_ref().map_or(String::new(), |fix| format!("{:21}fix: {}\n", "", printable(fix)));
        format!("{level:6}{topic:15}{}\n{fix}", printable(finding))
    };
    print(&match args.json {
        true => format!("{:#}\n", json!({ "ready": failures == 0, "findings": findings.0 })),
        false => findings
            .0
            .iter()
            .map(line)
            .chain((failures == 0).then(|| "A box can run here.\n".into()))
            .collect(),
    })?;
    ensure!(failures == 0, "a box cannot start here: fix what failed");
    Ok(())
}
