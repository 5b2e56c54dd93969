//! The flags that are for a whole box.

use std::{net::SocketAddr, path::PathBuf};

use clap::{Args, value_parser};

use super::{FileReader, flow_flags::Setting, values};
use crate::{
    frame::Prefix,
    live::{self, XdpMode, XdpOptions},
    repair::{HmacKey, Role, ServerConfig},
    stage::StageConfig,
};

/// Spelled out, or clap would take it for a flag that repeats.
type Cores = Vec<usize>;

/// The shortest key, in bytes.
const MIN_KEY: usize = 16;

#[derive(Debug, Args)]
#[command(next_help_heading = "Ports and files")]
pub struct Inline {
    /// The interface that media comes in on
    #[arg(long = "in", value_name = "IF", requires = "out", required_unless_present = "read")]
    pub from: Option<String>,
    /// The interface that it leaves by
    #[arg(long, value_name = "IF", requires = "from")]
    pub out: Option<String>,
    /// Read a capture instead (pcap or pcapng, gzipped or not; - is standard input)
    #[arg(long, value_name = "FILE", requires = "write", conflicts_with_all = ["from", "out"])]
    pub read: Option<PathBuf>,
    /// Write a pcap file (- is standard output)
    #[arg(long, value_name = "FILE", requires = "read", conflicts_with_all = ["from", "out"])]
    pub write: Option<PathBuf>,
    /// Pin workers to these cores, such as 2,3
    #[arg(long, help_heading = "Tuning", value_parser = live::parse_cores)]
    cores: Option<Cores>,
    /// Use only this mode [default: the fastest that works]
    #[arg(long, help_heading = "Tuning", value_name = "MODE", value_enum, ignore_case = true)]
    xdp_mode: Option<XdpMode>,
    /// Run the NIC's driver in the workers instead of in interrupts
    #[arg(long, help_heading = "Tuning")]
    busy_poll: bool,
    /// Put the sockets' frames in 2 MiB pages
    #[arg(long, help_heading = "Tuning")]
    huge_pages: bool,
    /// Keep workers and frames on the NUMA node of the in port
    #[arg(long, help_heading = "Tuning", conflicts_with = "cores")]
    numa_local: bool,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Ports and files")]
pub struct Relaying {
    /// The interface, by name or address, for joining groups and sending to them [default: by route]
    #[arg(long, value_name = "IF")]
    pub interface: Option<String>,
    /// The hop limit of multicast that is sent
    #[arg(long, value_name = "N", default_value_t = 16)]
    pub ttl: u8,
}

#[derive(Debug, Args)]
pub struct General {
    /// The path's MTU, which parity never exceeds [default: the out port's, or 1500]
    #[arg(long, help_heading = "Ports and files", value_parser = value_parser!(u16).range(256..))]
    pub mtu: Option<u16>,
    /// Write counters and histograms as JSON on exit
    #[arg(long, help_heading = "Watching", value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Serve a status page, /metrics and /healthz, such as on 127.0.0.1:9464
    #[arg(long, help_heading = "Watching", value_name = "ADDR", value_parser = values::listener)]
    pub http: Option<SocketAddr>,
    /// The socket for `fecwire status` [default: an abstract one, which that finds by itself]
    #[arg(long, help_heading = "Watching", value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Flows at once; more pass unprotected
    #[arg(long, help_heading = "Tuning", value_name = "N", default_value_t = StageConfig::MAX_FLOWS as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub max_flows: u32,
    /// Memory for held packets; past it, media passes unprotected
    #[arg(long, help_heading = "Tuning", value_name = "SIZE", default_value = "768M", value_parser = values::bytes)]
    pub memory: usize,
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Repair on request")]
pub struct Serving {
    /// Answer requests and NACKs that come to this address
    #[arg(long, value_name = "ADDR:PORT", value_parser = values::listener)]
    repair_listen: Option<SocketAddr>,
    /// Answer RTCP NACKs from this prefix; repeat for more
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    nack_allow: Vec<Prefix>,
    /// The payload type of retransmissions
    #[arg(long, value_name = "N", default_value_t = 97, value_parser = value_parser!(u8).range(..128))]
    rtx_payload_type: u8,
    /// The UDP port to send them to [default: the one that the NACK came from]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    rtx_port: Option<u16>,
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Repair on request")]
pub struct Asking {
    /// Ask the encoder at this address for the parity that a block still lacks
    #[arg(long, value_name = "ADDR:PORT", value_parser = values::peer)]
    repair_from: Option<SocketAddr>,
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Repair on request")]
pub struct Secret {
    /// A file of at least 16 secret bytes, the same at both ends
    #[arg(long, value_name = "FILE")]
    pub repair_key: Option<PathBuf>,
}

impl Inline {
    pub fn options(&self, general: &General) -> XdpOptions {
        XdpOptions {
            from: self.from.clone().unwrap_or_default(),
            to: self.out.clone().unwrap_or_default(),
            mtu: general.mtu.map(usize::from),
            cores: self.cores.clone().unwrap_or_default(),
            mode: self.xdp_mode,
            busy_poll: self.busy_poll,
            huge_pages: self.huge_pages,
            numa_local: self.numa_local,
            drop_privileges: true,
        }
    }
}

impl General {
    pub fn setting(&self, reads: bool, serving: &Serving, secret: &Secret) -> Setting {
        let (serves, has_key) = (serving.repair_listen.is_some(), secret.repair_key.is_some());
        Setting { ts_checks: reads || self.http.is_some(), serves, has_key, portable: false }
    }
}

fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| format!("the kernel gives no random numbers: {error}"))?;
    Ok(bytes)
}

impl Secret {
    /// Space and line ends around the key do not count, so it survives being pasted.
    fn key(&self, files: FileReader) -> Result<Option<HmacKey>, String> {
        let Some(path) = &self.repair_key else { return Ok(None) };
        let bytes = files(path)
            .map_err(|error| format!("--repair-key: cannot read {}: {error}", path.display()))?;
        match bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii() {
            key if key.len() >= MIN_KEY => Ok(Some(HmacKey::new(key))),
            _ => Err(format!(
                "--repair-key: {} has under {MIN_KEY} bytes: make one with `head -c 32 /dev/urandom | base64`",
                path.display()
            )),
        }
    }
}

impl Serving {
    pub fn role(&self, secret: &Secret, files: FileReader) -> Result<Option<Role>, String> {
        let Self { repair_listen, ref nack_allow, rtx_payload_type, rtx_port } = *self;
        let Some(listen) = repair_listen else {
            return if nack_allow.is_empty() {
                Ok(None)
            } else {
                Err("--nack-allow needs --repair-listen".into())
            };
        };
        let key = secret.key(files)?;
        if key.is_none() && nack_allow.is_empty() {
            return Err("--repair-listen would answer nobody: add --repair-key for decoders, or --nack-allow for set-top boxes".into());
        }
        let (secret, nack_allow) = (HmacKey::new(&random::<32>()?), nack_allow.clone());
        Ok(Some(Role::Server(ServerConfig {
            listen,
            key,
            secret,
            nack_allow,
            rtx_payload_type,
            rtx_port,
            replies: true,
            registry: Default::default(),
        })))
    }
}

impl Asking {
    pub fn role(&self, secret: &Secret, files: FileReader) -> Result<Option<Role>, String> {
        let Some(server) = self.repair_from else { return Ok(None) };
        let key =
            secret.key(files)?.ok_or("--repair-from needs --repair-key, with the encoder's key")?;
        Ok(Some(Role::Client { server, key, session: u64::from_ne_bytes(random()?) }))
    }
}
