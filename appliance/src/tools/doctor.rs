//! `fecwire doctor`: whether a machine and two ports are ready for a box. It changes nothing.

use anyhow::{Result, ensure};
use caps::{CapSet, Capability};
use nix::sys::resource::{Resource, getrlimit};
use serde::Serialize;
use serde_json::json;

use crate::{
    driver::xdp::{
        bridge::{Bridge, BridgeProblem},
        claim, find_port,
        hook::PortProgram,
    },
    os::{
        self, ethtool,
        files::print,
        interface::{Hook, Interface},
        netlink::Netlink,
        privileges,
        xdp::XdpSupport,
        xsk::Layout,
    },
    stats::{printable, word},
};

/// The frames of one queue.
const FRAMES_FOR_A_QUEUE: usize = 12_288;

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
enum Severity {
    Ok,
    /// A box runs, but not as well as it could.
    Warn,
    /// A box does not start.
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    level: Severity,
    topic: &'static str,
    finding: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Checklist(Vec<Finding>);

impl Checklist {
    fn ok(&mut self, topic: &'static str, finding: String) {
        self.0.push(Finding { level: Severity::Ok, topic, finding, fix: None });
    }

    fn flag(&mut self, level: Severity, topic: &'static str, finding: String, fix: String) {
        self.0.push(Finding { level, topic, finding, fix: Some(fix) });
    }

    fn warn(&mut self, topic: &'static str, finding: String, fix: String) {
        self.flag(Severity::Warn, topic, finding, fix);
    }

    fn fail(&mut self, topic: &'static str, finding: String, fix: String) {
        self.flag(Severity::Fail, topic, finding, fix);
    }

    fn machine(&mut self) -> Result<()> {
        let (release, version) = os::kernel()?;
        let upgrade = "apt-get install linux-image-generic && reboot".into();
        if version < [5, 11] {
            self.fail("kernel", format!("Linux {release} is older than 5.11"), upgrade);
        } else if version < [5, 19] {
            let finding = format!("Linux {release} may refuse a reload: that needs 5.19");
            self.warn("kernel", finding, upgrade);
        } else {
            self.ok("kernel", format!("Linux {release}"));
        }
        let missing = privileges::missing()?.join(", ");
        if missing.is_empty() {
            self.ok("privileges", "this user may set up ports".into());
        } else {
            self.fail("privileges", format!("this user lacks {missing}"), "sudo fecwire …".into());
        }
        Ok(())
    }

    fn port(&mut self, port: &Interface, is_in: bool) -> Result<()> {
        let name = &port.name;
        let quoted = word(&port.name);
        let support = XdpSupport::of(port.index)?;
        if !port.has_link {
            let finding = format!("{name} is down, or has no cable");
            self.warn("link", finding, format!("ip link set dev {quoted} up"));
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
                let fix =
                    format!("ethtool -i {quoted}  # ice, i40e, ixgbe, igc and mlx5 have zero-copy");
                self.warn("driver", finding, fix);
            }
        }
        self.program(port, is_in);
        if ethtool::merges_frames(name) {
            let finding = format!("{name} has LRO on, which rules out native XDP");
            self.warn("offloads", finding, format!("ethtool -K {quoted} lro off"));
        } else if is_in && !port.is_veth && ethtool::strips_tags(name) {
            let finding = format!("{name} strips VLAN tags, which a box will switch off");
            self.warn("offloads", finding, format!("ethtool -K {quoted} rxvlan off"));
        } else {
            self.ok("offloads", format!("{name} has none that is in the way"));
        }
        let (limit, effect) = match port.mtu {
            mtu if mtu > Layout::MAX_MTU => {
                (Layout::MAX_MTU, "longer packets pass unprotected, and there is no zero-copy")
            }
            _ if support.zero_copy == Some(true) => {
                (Layout::MAX_ZERO_COPY_MTU, "there is no zero-copy")
            }
            _ => (usize::MAX, ""),
        };
        if port.mtu > limit {
            let finding = format!("{name} has an MTU of {}: above {limit}, {effect}", port.mtu);
            self.warn("MTU", finding, format!("ip link set dev {quoted} mtu 1500"));
        }
        let is_v4 = |own: &nix::ifaddrs::InterfaceAddress| {
            own.address.is_some_and(|address| address.as_sockaddr_in().is_some())
        };
        if nix::ifaddrs::getifaddrs()?.any(|own| own.interface_name == *name && is_v4(&own)) {
            let finding = format!(
                "{name} has an IP address, which stops working in a bridge: do not log in through it"
            );
            self.warn("address", finding, format!("ip -4 address flush dev {quoted}"));
        }
        Ok(())
    }

    fn program(&mut self, port: &Interface, is_in: bool) {
        const TOPIC: &str = "XDP programs";
        let name = &port.name;
        match (PortProgram::of(port), claim::claimant(port)) {
            (PortProgram::None, None) => self.ok(TOPIC, format!("{name} has none")),
            (PortProgram::Ours(id, _), None) => self.ok(
                TOPIC,
                format!("{name} has program {id}, fecwire's own: it passes everything until a box replaces it"),
            ),
            (PortProgram::Ours(id, _), Some(process)) => {
                self.ok(TOPIC, format!("{name} has program {id}, of the box that is running as process {process}"));
            }
            (_, Some(process)) => {
                self.ok(TOPIC, format!("{name} is a port of the box that is running as process {process}"));
            }
            (PortProgram::Foreign(id, hook), None) => {
                let mode = if hook == Hook::Generic { "xdpgeneric" } else { "xdp" };
                self.flag(
                    if is_in { Severity::Fail } else { Severity::Warn },
                    TOPIC,
                    format!("{name} has program {id}, which is not fecwire's"),
                    format!("ip link set dev {} {mode} off  # or stop the process that holds it", word(name)),
                );
            }
        }
    }

    fn pair(&mut self, from: &Interface, to: &Interface) -> Result<()> {
        let cores = core_affinity::get_core_ids().map_or(1, |cores| cores.len());
        let (rx, _) = ethtool::queues(&from.name);
        let (_, tx) = ethtool::queues(&to.name);
        let set_queues = |port: &Interface, count: usize| match port.is_veth {
            true => format!("ethtool -L {} rx {count} tx {count}", word(&port.name)),
            false => format!("ethtool -L {} combined {count}", word(&port.name)),
        };
        if rx > cores {
            let finding =
                format!("{} has {rx} queues for {cores} cores, and each takes memory", from.name);
            self.warn("queues", finding, set_queues(from, cores));
        } else if tx < rx {
            let finding = format!(
                "{} has {rx} queues, but {} only {tx}: that limits the workers",
                from.name, to.name
            );
            self.warn("queues", finding, set_queues(to, rx));
        } else {
            self.ok("queues", format!("{rx} on {}, each with a worker", from.name));
        }
        if to.mtu < from.mtu {
            let finding = format!(
                "{} has an MTU of {}, less than the {} of {}: large frames would be lost",
                to.name, to.mtu, from.mtu, from.name
            );
            let fix = format!("ip link set dev {} mtu {}", word(&to.name), from.mtu);
            self.warn("MTU", finding, fix);
        } else {
            self.ok("MTU", format!("{} in, {} out", from.mtu, to.mtu));
        }
        let zero_copy = XdpSupport::of(from.index)?.zero_copy != Some(false) && !from.is_veth;
        let frame_size = Layout::frame_size_for(from.mtu.max(to.mtu), zero_copy);
        let needed = (FRAMES_FOR_A_QUEUE * frame_size * rx) as u64 >> 20;
        let limit = getrlimit(Resource::RLIMIT_MEMLOCK)?.0 >> 20;
        if limit >= needed || caps::has_cap(None, CapSet::Effective, Capability::CAP_IPC_LOCK)? {
            self.ok("locked memory", format!("the {needed} MiB that the rings need may be locked"));
        } else {
            let finding = format!("{limit} MiB may be locked, and full rings need {needed}");
            self.warn("locked memory", finding, format!("ulimit -l {}", needed << 10));
        }
        Ok(())
    }

    fn bridge(&mut self, netlink: &Netlink, ports: [&Interface; 2]) -> Result<()> {
        let Some(bridge) = Bridge::of(netlink, ports)? else {
            let taken = ports.into_iter().filter(|port| port.controller.is_some());
            let free = taken.map(|port| format!("ip link set dev {} nomaster", word(&port.name)));
            let finding = "the ports are not in one bridge, and one is taken".into();
            self.fail("bridge", finding, free.collect::<Vec<String>>().join("; "));
            return Ok(());
        };
        match &bridge {
            Bridge::New(_) => self.ok("bridge", "there is none, and a box will make one".into()),
            _ => self.ok("bridge", bridge.name().into()),
        }
        for BridgeProblem { cause, fix } in bridge.problems(ports) {
            self.warn("bridge", cause, fix);
        }
        // Without privileges the rules cannot be read, and that is a failure of its own.
        match bridge.firewall() {
            Some(BridgeProblem { cause, fix }) => self.fail("firewall", cause, fix),
            None if privileges::missing()?.is_empty() => {
                self.ok("firewall", "no chain drops bridged traffic by default".into());
            }
            None => {}
        }
        Ok(())
    }
}

pub fn run(args: &DoctorArgs) -> Result<()> {
    let mut findings = Checklist::default();
    let netlink = Netlink::open()?;
    findings.machine()?;
    let mut ports = Vec::new();
    for (name, is_in) in [(&args.from, true), (&args.to, false)] {
        match find_port(&netlink, name) {
            Ok(port) => findings.port(&port, is_in).map(|()| ports.push(port))?,
            Err(error) => findings.fail("port", error.to_string(), "ip -brief link".into()),
        }
    }
    match &ports[..] {
        [from, to] if from.index == to.index => {
            findings.fail("port", "a box needs two ports".into(), "ip -brief link".into())
        }
        [from, to] => {
            findings.pair(from, to)?;
            findings.bridge(&netlink, [from, to])?;
        }
        _ => {}
    }
    let failures = findings.0.iter().filter(|finding| finding.level == Severity::Fail).count();
    let is_running = ports.iter().any(|port| claim::claimant(port).is_some());
    let verdict = if is_running { "A box is running here.\n" } else { "A box can run here.\n" };
    let line = |Finding { level, topic, finding, fix }: &Finding| {
        let level = ["ok", "WARN", "FAIL"][*level as usize];
        let fix =
            fix.as_ref().map_or(String::new(), |fix| format!("{:21}fix: {}\n", "", printable(fix)));
        format!("{level:6}{topic:15}{}\n{fix}", printable(finding))
    };
    print(&match args.json {
        true => format!(
            "{:#}\n",
            json!({ "ready": failures == 0, "running": is_running, "findings": findings.0 })
        ),
        false => {
            findings.0.iter().map(line).chain((failures == 0).then(|| verdict.into())).collect()
        }
    })?;
    ensure!(failures == 0, "a box cannot start here: fix what failed");
    Ok(())
}
