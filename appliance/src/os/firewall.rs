//! Reads the host firewall's forward chains, from nftables and from legacy iptables.

use std::{fs, io, os::fd::AsRawFd, path::Path};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use netlink_sys::{Socket, protocols::NETLINK_NETFILTER};
use nix::{errno::Errno, libc};
use socket2::{Domain, Protocol, Type};

/// A chain that sees forwarded packets, and drops those that none of its rules accepts.
#[derive(Debug)]
pub struct ClosedChain {
    /// Such as "ip filter FORWARD".
    pub name: String,
    /// Whether it sees IPv4, and IPv6.
    pub versions: [bool; 2],
    /// The command that would add a rule to it.
    pub tool: FirewallTool,
    /// All rules of its table, as the kernel gave them.
    rules: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FirewallTool {
    Nft,
    Iptables(&'static str),
}

impl ClosedChain {
    /// Whether any rule of its table names this interface, or this iptables extension.
    pub fn mentions(&self, word: &str) -> bool {
        let ended = [word.as_bytes(), &[0]].concat();
        self.rules.windows(ended.len()).any(|window| window == ended)
    }
}

/// Needs CAP_NET_ADMIN. A kernel that lacks one of the two firewalls has no chain in it.
pub fn closed_forward_chains() -> Vec<ClosedChain> {
    let mut chains = nftables().unwrap_or_default();
    chains.extend(LEGACY.iter().filter_map(|family| family.closed_chain().ok()?));
    chains
}

/// The value of the first attribute of this kind.
fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    each_attribute(attributes).find(|&(found, _)| found == kind).map(|(_, value)| value)
}

fn each_attribute(attributes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(attributes).map_while(Result::ok).map(|each| {
        let kind = each.kind();
        let end = usize::from(each.length());
        (kind, &each.into_inner()[4..end])
    })
}

fn text(attributes: &[u8], kind: u16) -> String {
    let bytes = attribute(attributes, kind).unwrap_or_default();
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}

fn number(attributes: &[u8], kind: u16) -> Option<i32> {
    Some(i32::from_be_bytes(attribute(attributes, kind)?.try_into().ok()?))
}

/// Lists chains or rules: each one's family and attributes.
fn dump(socket: &Socket, what: libc::c_int) -> io::Result<Vec<(libc::c_int, Vec<u8>)>> {
    // A netlink header, and four bytes that ask for all families.
    let mut request = [0; 20];
    let mut header = NetlinkBuffer::new(&mut request[..]);
    header.set_length(20);
    header.set_message_type((libc::NFNL_SUBSYS_NFTABLES << 8 | what) as u16);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    socket.send(&request, 0)?;
    let mut found = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Ok(message) = NetlinkBuffer::new_checked(rest) {
            match (message.message_type().into(), message.payload()) {
                (libc::NLMSG_DONE | libc::NLMSG_ERROR, _) => return Ok(found),
                (_, [family, _, _, _, attributes @ ..]) => {
                    found.push(((*family).into(), attributes.to_vec()));
                }
                _ => {}
            }
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

// Attribute numbers, from linux/netfilter/nf_tables.h.
const TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const HOOK_NUMBER: u16 = 1;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const EXPRESSION_NAME: u16 = 1;
const EXPRESSION_DATA: u16 = 2;
const IMMEDIATE_DATA: u16 = 2;
const DATA_VERDICT: u16 = 2;
const VERDICT_CODE: u16 = 1;
const TARGET_NAME: u16 = 1;

fn nftables() -> io::Result<Vec<ClosedChain>> {
    let mut socket = Socket::new(NETLINK_NETFILTER)?;
    socket.bind_auto()?;
    let mut chains = dump(&socket, libc::NFT_MSG_GETCHAIN)?;
    chains.retain(|(_, chain)| {
        let hook = attribute(chain, CHAIN_HOOK).and_then(|hook| number(hook, HOOK_NUMBER));
        hook == Some(libc::NF_INET_FORWARD)
    });
    let rules = if chains.is_empty() { Vec::new() } else { dump(&socket, libc::NFT_MSG_GETRULE)? };
    let closed = |(family, chain): &(libc::c_int, Vec<u8>)| {
        let (family_name, versions, iptables) = match *family {
            libc::NFPROTO_INET => ("inet", [true, true], None),
            libc::NFPROTO_IPV4 => ("ip", [true, false], Some("iptables")),
            libc::NFPROTO_IPV6 => ("ip6", [false, true], Some("ip6tables")),
            _ => return None,
        };
        let table = text(chain, TABLE);
        let name = text(chain, CHAIN_NAME);
        let in_table = rules.iter().filter(|(of, rule)| of == family && text(rule, TABLE) == table);
        let mut in_chain = in_table.clone().filter(|(_, rule)| text(rule, RULE_CHAIN) == name);
        let is_closed = number(chain, CHAIN_POLICY) == Some(libc::NF_DROP)
            || in_chain.any(|(_, rule)| drops_everything(rule));
        // iptables stops working on a table to which nft has added a rule.
        let iptables = iptables.filter(|_| table == "filter" && name == "FORWARD");
        is_closed.then(|| ClosedChain {
            name: format!("{family_name} {table} {name}"),
            versions,
            tool: iptables.map_or(FirewallTool::Nft, FirewallTool::Iptables),
            rules: in_table.flat_map(|(_, rule)| rule).copied().collect(),
        })
    };
    Ok(chains.iter().filter_map(closed).collect())
}

/// Whether a rule drops or rejects, with no condition before that.
fn drops_everything(rule: &[u8]) -> bool {
    let expressions = each_attribute(attribute(rule, RULE_EXPRESSIONS).unwrap_or_default());
    let mut steps = expressions.map(|(_, step)| {
        (text(step, EXPRESSION_NAME), attribute(step, EXPRESSION_DATA).unwrap_or_default())
    });
    let Some((name, data)) = steps.find(|(name, _)| name != "counter" && name != "log") else {
        return false;
    };
    let verdict = || {
        let immediate = attribute(data, IMMEDIATE_DATA)?;
        number(attribute(immediate, DATA_VERDICT)?, VERDICT_CODE)
    };
    match &*name {
        "reject" => true,
        "target" => text(data, TARGET_NAME) == "REJECT",
        "immediate" => verdict() == Some(libc::NF_DROP),
        _ => false,
    }
}

/// What differs between legacy iptables and ip6tables.
struct LegacyFamily {
    tool: &'static str,
    versions: [bool; 2],
    domain: Domain,
    level: libc::c_int,
    table_list: &'static str,
    module: &'static str,
    /// Where in a rule the offset of its target is.
    target_field: usize,
}

const LEGACY: [LegacyFamily; 2] = [
    LegacyFamily {
        tool: "iptables-legacy",
        versions: [true, false],
        domain: Domain::IPV4,
        level: libc::SOL_IP,
        table_list: "/proc/thread-self/net/ip_tables_names",
        module: "/sys/module/iptable_filter",
        target_field: 88,
    },
    LegacyFamily {
        tool: "ip6tables-legacy",
        versions: [false, true],
        domain: Domain::IPV6,
        level: libc::SOL_IPV6,
        table_list: "/proc/thread-self/net/ip6_tables_names",
        module: "/sys/module/ip6table_filter",
        target_field: 140,
    },
];

impl LegacyFamily {
    /// The filter table's FORWARD chain, if its policy is DROP.
    fn closed_chain(&self) -> io::Result<Option<ClosedChain>> {
        const GET_INFO: libc::c_int = 64;
        const GET_ENTRIES: libc::c_int = 65;
        // Offsets in `struct ipt_getinfo`, `struct ipt_get_entries` and `struct xt_standard_target`.
        const FORWARD_POLICY_FIELD: usize = 64;
        const SIZE_FIELD: usize = 80;
        const NAME_LEN: usize = 32;
        const ENTRIES_START: usize = 40;
        const DROP_VERDICT: [u8; 4] = (-libc::NF_DROP - 1).to_ne_bytes();

        // Asking for a table makes it, so it must be known to be there. Only root may read the list.
        let is_there = fs::read_to_string(self.table_list)
            .map_or_else(|_| Path::new(self.module).exists(), |tables| tables.contains("filter"));
        if !is_there {
            return Ok(None);
        }
        let socket =
            socket2::Socket::new(self.domain, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))?;
        let ask = |option: libc::c_int, len: usize, size: &[u8]| -> io::Result<Vec<u8>> {
            let mut buffer = vec![0; len];
            buffer[..6].copy_from_slice(b"filter");
            buffer[NAME_LEN..][..size.len()].copy_from_slice(size);
            let mut len = len as libc::socklen_t;
            let start = buffer.as_mut_ptr().cast();
            // SAFETY: the kernel writes at most `len` bytes.
            let result = unsafe {
                libc::getsockopt(socket.as_raw_fd(), self.level, option, start, &mut len)
            };
            Errno::result(result)?;
            Ok(buffer)
        };
        let info = ask(GET_INFO, SIZE_FIELD + 4, &[])?;
        let word = |at: usize| u32::from_ne_bytes([0, 1, 2, 3].map(|i| info[at + i])) as usize;
        let rules = ask(GET_ENTRIES, ENTRIES_START + word(SIZE_FIELD), &info[SIZE_FIELD..])?;
        let verdict = || {
            let policy = rules.get(ENTRIES_START + word(FORWARD_POLICY_FIELD)..)?;
            let target = u16::from_ne_bytes(*policy.get(self.target_field..)?.first_chunk()?);
            policy.get(usize::from(target) + NAME_LEN..)?.first_chunk().copied()
        };
        Ok((verdict() == Some(DROP_VERDICT)).then(|| ClosedChain {
            name: format!("FORWARD of {}", self.tool),
            versions: self.versions,
            tool: FirewallTool::Iptables(self.tool),
            rules,
        }))
    }
}
