//! Every setting of a box, declared once: its type, its default, its help and how its value is
//! written. The command line and config files both read this table, so a new entry is a new flag
//! and a new key.

use std::{
    ffi::OsStr, net::SocketAddr, ops::RangeInclusive, path::PathBuf, sync::LazyLock, time::Duration,
};

use clap::{ValueEnum, builder::PossibleValue};
use fecwire_codec::{Output, Scheme};

use super::values::{self, AnswerPath, OutputName, PeerTracking, SchemeName, whole};
use crate::{
    Nanos,
    driver::xdp::{XdpMode, parse_cores},
    flow::{ParityPort, Profile},
    frame::Prefix,
    layers::LayerSizes,
    repair::RtxSsrc,
    stage::StageConfig,
};

const PORTS: &str = "Ports and files";
const TUNING: &str = "Tuning";
const WATCHING: &str = "Watching";
const REPAIR: &str = "Repair on request";
const LAYERS: &str = "Parity layers";
const MATRIX: &str = "ST 2022-1";

/// Makes [`Settings`], [`Key`] and [`KEYS`]. An entry's doc comment is its help, and its field's
/// name is that of its flag. After the type come a way to read the value, and any of the optional
/// fields of [`KeySpec`].
macro_rules! settings {
    ($($group:ident: {$(
        #[doc = $help:literal]
        $key:ident, $field:ident: $type:ty = $reader:expr $(, $option:ident: $value:expr)*;
    )*})*) => {
        /// The settings of a box, or of one of its flows. They are not yet checked against each other.
        #[derive(Debug, Clone)]
        pub struct Settings { $($(#[doc = $help] pub $field: $type,)*)* }

        impl Default for Settings {
            fn default() -> Self {
                let mut settings = Self { $($($field: Default::default(),)*)* };
                for spec in KEYS.iter().filter(|spec| !spec.default.is_empty()) {
                    (spec.set)(&mut settings, spec.default.as_ref()).expect("a default is valid");
                }
                settings
            }
        }

        /// Names one of the [`Settings`].
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Key { $($($key,)*)* }

        pub static KEYS: LazyLock<Vec<KeySpec>> = LazyLock::new(|| vec![$($({
            let (syntax, read) = $reader;
            let spec = KeySpec {
                key: Key::$key,
                name: stringify!($field).trim_start_matches("r#").replace('_', "-"),
                group: KeyGroup::$group,
                help: $help.trim(),
                syntax,
                set: Box::new(move |settings, text| read(text).map(|value| settings.$field = value.into())),
                default: String::new(),
                heading: None,
                needs: None,
                excludes: Vec::new(),
            };
            KeySpec { $($option: $value.into(),)* ..spec }
        },)*)*]);
    };
}

settings! {
    Inline: {
        /// The interface that media comes in on
        In, r#in: Option<String> = text("IF", values::name), heading: PORTS, needs: Key::Out;
        /// The interface that it leaves by
        Out, out: Option<String> = text("IF", values::name), heading: PORTS, needs: Key::In;
        /// Read a capture instead (pcap or pcapng, gzipped or not; - is standard input)
        Read, read: Option<PathBuf> = path("FILE"),
            heading: PORTS, needs: Key::Write, excludes: [Key::In, Key::Out];
        /// Write a pcap file (- is standard output)
        Write, write: Option<PathBuf> = path("FILE"),
            heading: PORTS, needs: Key::Read, excludes: [Key::In, Key::Out];
        /// Switch one port off while the other has no carrier, so that both sides see the failure
        PropagateLinkLoss, propagate_link_loss: bool = switch(),
            heading: PORTS, excludes: [Key::Read];
        /// Pin workers to these cores, such as 2,3
        Cores, cores: Vec<usize> = text("CORES", parse_cores), heading: TUNING;
        /// Use only this mode [default: the fastest that works]
        XdpMode, xdp_mode: Option<XdpMode> = choice::<XdpMode>("MODE"), heading: TUNING;
        /// Run the NIC's driver in the workers instead of in interrupts
        BusyPoll, busy_poll: bool = switch(), heading: TUNING;
        /// Put the sockets' frames in 2 MiB pages
        HugePages, huge_pages: bool = switch(), heading: TUNING;
        /// Keep workers and frames on the NUMA node of the in port
        NumaLocal, numa_local: bool = switch(), heading: TUNING, excludes: [Key::Cores];
    }
    Relay: {
        /// The interface, by name or address, for joining groups and sending to them [default: by route]
        Interface, interface: Option<String> = text("IF", values::name), heading: PORTS;
        /// The hop limit of multicast that is sent
        Ttl, ttl: u32 = text("N", whole::<u32>(0..=255)), default: "16", heading: PORTS;
    }
    General: {
        /// The path's MTU, which parity never exceeds [default: the out port's, or 1500]
        Mtu, mtu: Option<usize> = text("MTU", whole::<usize>(256..=65535)), heading: PORTS;
        /// Write counters and histograms as JSON on exit
        Report, report: Option<PathBuf> = path("FILE"), heading: WATCHING;
        /// Serve a status page, /metrics and /healthz, such as on 127.0.0.1:9464
        Http, http: Option<SocketAddr> = text("ADDR", values::listener), heading: WATCHING;
        /// The socket for `fecwire status` [default: an abstract one, which that finds by itself]
        Socket, socket: Option<PathBuf> = path("PATH"), heading: WATCHING;
        /// Flows at once; more pass unprotected
        MaxFlows, max_flows: usize = text("N", whole::<usize>(1..=1 << 20)),
            default: StageConfig::MAX_FLOWS.to_string(), heading: TUNING;
        /// Memory for held packets; past it, the newest flows pass unprotected [default: a quarter of the machine's, and at least 768M]
        Memory, memory: Option<usize> = text("SIZE", values::bytes), heading: TUNING;
    }
    Server: {
        /// Answer requests and NACKs that come to this address
        RepairListen, repair_listen: Option<SocketAddr> = text("ADDR:PORT", values::listener),
            heading: REPAIR;
        /// Where answers to requests go [default: group at an encoder, unicast at a decoder]
        RepairAnswers, repair_answers: Option<AnswerPath> = choice::<AnswerPath>("WHERE"),
            heading: REPAIR;
        /// Have decoders with --peer-listen repair each other, and answer only as a last resort
        Peers, peers: Option<PeerTracking> = choice::<PeerTracking>("TRACKING"), heading: REPAIR;
        /// Repairs that peers send for each one that is needed [default: 1.5]
        PeerRedundancy, peer_redundancy: Option<f64> = text("L", values::redundancy),
            heading: REPAIR;
        /// Answer RTCP NACKs from this prefix; repeat for more
        NackAllow, nack_allow: Vec<Prefix> = text("PREFIX", values::prefixes), heading: REPAIR;
        /// The payload type of retransmissions
        RtxPayloadType, rtx_payload_type: u8 = text("N", whole::<u8>(0..=127)),
            default: "97", heading: REPAIR;
        /// The UDP port to send them to [default: the one that the NACK came from]
        RtxPort, rtx_port: Option<u16> = text("PORT", whole::<u16>(1..=65535)), heading: REPAIR;
        /// Their SSRC
        RtxSsrc, rtx_ssrc: RtxSsrc = choice::<RtxSsrc>("WHICH"), default: "own", heading: REPAIR;
    }
    Client: {
        /// Ask the server at this address for the parity that a block still lacks
        RepairFrom, repair_from: Option<SocketAddr> = text("ADDR:PORT", values::peer),
            heading: REPAIR;
        /// Be a peer: give repairs to other decoders on this address, and take repairs from them
        PeerListen, peer_listen: Option<SocketAddr> = text("ADDR:PORT", values::listener),
            heading: REPAIR;
        /// The share of a flow's rate that a peer may give; any one address gets half of that
        PeerUpload, peer_upload: f64 = text("SHARE", values::share),
            default: "50%", heading: REPAIR;
    }
    Swarm: {
        /// The --peer-listen of any node in the swarm; repeat for more
        Join, join: Vec<SocketAddr> = text("ADDR:PORT", values::peers);
        /// Ask another peer when one has not answered for this long
        PullTimeout, pull_timeout: Nanos = text("TIME", values::nanos), default: "200ms";
    }
    Secret: {
        /// A file of at least 16 secret bytes, the same at both ends
        RepairKey, repair_key: Option<PathBuf> = path("FILE"), heading: REPAIR;
    }
    Flow: {
        /// The kind of parity
        Scheme, scheme: Scheme = choice::<SchemeName>("SCHEME"), default: "fecwire";
        /// The UDP port of parity, or its offset from the media's [default: +6; +2 for st2022-1]
        ParityPort, parity_port: Option<ParityPort> = text("PORT", str::parse::<ParityPort>);
        /// Media packets in a block. A decoder needs it only with --layers [default: {}]
        K, k: usize = text("K", values::count), default: "40";
        /// Measure TR 101 290 errors and the Media Delivery Index [default: with --http or --read]
        TsChecks, ts_checks: Option<bool> = text("BOOL", values::boolean), heading: WATCHING;
        /// gfni-avx512, gfni-avx2, avx2, ssse3, neon or portable [default: the fastest]
        Kernel, kernel: Option<String> = text("KERNEL", values::name), heading: TUNING;
        /// Parity packets in each layer, with / before each later epoch, such as 2,2,4,8/4,4
        Layers, layers: Option<LayerSizes> = text("SIZES", str::parse::<LayerSizes>),
            heading: LAYERS;
        /// The time between epochs
        Epoch, epoch: Nanos = text("TIME", values::nanos), default: "100ms", heading: LAYERS;
        /// What is added to the media's group for each layer in turn
        LayerStep, layer_step: u128 = text("STEP", values::step),
            default: "0.1.0.0", heading: LAYERS;
        /// At a server or a peer, keep packets for this long
        Cache, cache: Duration = text("TIME", values::duration), default: "1s", heading: REPAIR;
        /// The share of a flow's rate that one requester may get from a server
        RepairBudget, repair_budget: f64 = text("SHARE", values::share),
            default: format!("{}%", 100.0 * Profile::BUDGET), heading: REPAIR;
        /// A port for this flow's NACKs alone, for channels that share an SSRC; one for each flow
        NackPort, nack_port: Vec<u16> = text("PORT", values::ports), heading: REPAIR;
    }
    Encoder: {
        /// Media and parity packets in a block, at most 255 [default: {}]
        N, n: usize = text("N", values::count), default: "54";
        /// Blocks filled in turn, to survive bursts this many times as long [default: {}]
        Depth, depth: usize = text("DEPTH", values::count), default: "1";
        /// Close a block short when it is this old
        BlockTime, block_time: Duration = text("TIME", values::duration), default: "200ms";
        /// With --scheme slep: the size of a coarse slice, as a share of the original
        SlepRatio, slep_ratio: f64 = text("RATIO", values::share), default: "0.5";
        /// L: the columns of the matrix [default: {}]
        Columns, columns: usize = text("L", values::count), default: "10", heading: MATRIX;
        /// D: its rows [default: {}]
        Rows, rows: usize = text("D", values::count), default: "10", heading: MATRIX;
        /// Send no row parity. There is none anyway with fewer than 4 columns
        ColumnOnly, column_only: bool = switch(), heading: MATRIX;
        /// Move N within this range as decoders report their loss, such as 41..60
        Adapt, adapt: Option<RangeInclusive<usize>> = text("MIN..MAX", values::range),
            heading: REPAIR;
    }
    Decoder: {
        /// Hold no packet for longer than this
        Latency, latency: Duration = text("TIME", values::duration),
            default: format!("{:?}", Duration::from_nanos(Profile::LATENCY));
        /// When packets leave
        Output, output: Output = choice::<OutputName>("OUTPUT"), default: "ordered";
        /// The share of packets that may stay lost
        Target, target: f64 = text("SHARE", values::share), default: "1e-4", heading: LAYERS;
        /// For how long the network goes on sending a group that was left
        LeaveLatency, leave_latency: Nanos = text("TIME", values::nanos),
            default: "2s", heading: LAYERS;
    }
}

/// Settings that go together: a command takes all of a group as flags, or none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyGroup {
    Inline,
    Relay,
    General,
    Server,
    Client,
    Swarm,
    Secret,
    Flow,
    Encoder,
    Decoder,
}

/// What a setting's value looks like. The text is what stands for the value in the help.
pub enum ValueSyntax {
    Text(&'static str),
    Path(&'static str),
    Choice(&'static str, Vec<PossibleValue>),
    /// A flag with no value, and a key that is true or false.
    Switch,
}

/// Reads a value into its field, or says how the value should be written.
type Setter = Box<dyn Fn(&mut Settings, &OsStr) -> Result<(), String> + Send + Sync>;

pub struct KeySpec {
    pub key: Key,
    pub name: String,
    pub group: KeyGroup,
    /// If this has `{}` in it, that stands for the default.
    pub help: &'static str,
    pub syntax: ValueSyntax,
    pub set: Setter,
    /// The default as a user would write it. This is empty for a setting that is off by default.
    pub default: String,
    pub heading: Option<&'static str>,
    /// A setting that must be given with this one, and those that may not be.
    pub needs: Option<Key>,
    pub excludes: Vec<Key>,
}

impl Key {
    pub fn spec(self) -> &'static KeySpec {
        &KEYS[self as usize]
    }

    pub fn name(self) -> &'static str {
        &self.spec().name
    }
}

fn text<T>(
    name: &'static str,
    read: impl Fn(&str) -> Result<T, String>,
) -> (ValueSyntax, impl Fn(&OsStr) -> Result<T, String>) {
    (ValueSyntax::Text(name), move |text: &OsStr| read(&text.to_string_lossy()))
}

fn path(name: &'static str) -> (ValueSyntax, impl Fn(&OsStr) -> Result<PathBuf, String>) {
    let read =
        |text: &OsStr| if text.is_empty() { Err("give a path".into()) } else { Ok(text.into()) };
    (ValueSyntax::Path(name), read)
}

fn switch() -> (ValueSyntax, impl Fn(&OsStr) -> Result<bool, String>) {
    (ValueSyntax::Switch, |text: &OsStr| values::switch(&text.to_string_lossy()))
}

fn choice<T: ValueEnum>(name: &'static str) -> (ValueSyntax, impl Fn(&OsStr) -> Result<T, String>) {
    let choices: Vec<_> = T::value_variants().iter().filter_map(T::to_possible_value).collect();
    let names: Vec<&str> = choices.iter().map(PossibleValue::get_name).collect();
    let advice = format!("choose from {}", names.join(", "));
    let read =
        move |text: &OsStr| T::from_str(&text.to_string_lossy(), true).map_err(|_| advice.clone());
    (ValueSyntax::Choice(name, choices), read)
}
