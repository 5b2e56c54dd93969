//! What `inspect` reports about a flow. Users depend on the JSON's keys, so those may not change.

use std::{collections::BTreeMap, net::SocketAddr};

use fecwire_codec::{Coverage, Scheme};
use serde::Serialize;

use crate::{config::Settings, flow::ParityPort, frame::FlowKey, stats::TsQuality};

#[derive(Debug, Default, Serialize)]
pub struct DetectedFec {
    #[serde(skip)]
    pub kind: Scheme,
    scheme: &'static str,
    /// For ST 2022-1, this is the port of the column parity.
    pub parity_port: u16,
    pub packets: u64,
    k: Option<usize>,
    n: Option<usize>,
    depth: Option<usize>,
    columns: Option<usize>,
    rows: Option<usize>,
    row_parity: bool,
}

#[derive(Debug, Serialize)]
pub struct FlowFinding {
    #[serde(skip)]
    pub key: FlowKey,
    pub flow: String,
    /// `rtp`, `plain`, `other`, or `parity` with no media.
    pub kind: &'static str,
    pub packets: u64,
    pub packets_per_second: f64,
    /// The bit rate of the payload, without any RTP header.
    pub bits_per_second: f64,
    /// These four need sequence numbers.
    pub lost: Option<u64>,
    pub loss_percent: Option<f64>,
    pub duplicates: Option<u64>,
    /// How many bursts had each length.
    pub bursts: BTreeMap<u64, u64>,
    pub transport_stream: Option<TsQuality>,
    pub fec: Option<DetectedFec>,
    pub command: Option<String>,
}

impl DetectedFec {
    pub fn new(kind: Scheme) -> Self {
        let scheme = match kind {
            Scheme::St2022_1 => "st2022-1",
            Scheme::OperatorRs => "operator-rs",
            _ => "fecwire",
        };
        Self { kind, scheme, ..Self::default() }
    }

    pub fn note_block(&mut self, port: u16, (k, parity, depth): (usize, usize, usize)) {
        self.parity_port = port;
        self.k = Some(k);
        self.n = Some(k + parity);
        self.depth = Some(depth);
    }

    pub fn note_coverage(
        &mut self,
        port: u16,
        Coverage { stride, count, parity, is_row, .. }: Coverage,
    ) {
        match self.kind {
            Scheme::St2022_1 if is_row => {
                self.parity_port = port.wrapping_sub(2);
                self.columns = Some(count);
                self.row_parity = true;
            }
            Scheme::St2022_1 => {
                self.parity_port = port;
                self.columns = Some(stride);
                self.rows = Some(count);
            }
            _ => self.note_block(port, (count, parity, 1)),
        }
    }

    fn text(&self) -> String {
        let named = [
            ("K", self.k),
            ("N", self.n),
            ("depth", self.depth.filter(|&depth| depth > 1)),
            ("L", self.columns),
            ("D", self.rows),
        ];
        let parameters: String = named
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}, ", value?)))
            .collect();
        let Self { scheme, packets, parity_port, .. } = self;
        let rows = self.row_parity.then(|| format!(" and {}", parity_port.wrapping_add(2)));
        let rows = rows.unwrap_or_default();
        format!("{scheme}, {parameters}{packets} packets on port {parity_port}{rows}")
    }
}

impl FlowFinding {
    pub fn is_media(&self) -> bool {
        ["rtp", "plain"].contains(&self.kind)
    }

    /// The flags of `decode` that would use its parity.
    pub fn flags(&self) -> Option<String> {
        let fec = self.fec.as_ref()?;
        let flow = SocketAddr::new(self.key.destination.into(), self.key.port);
        let mut flags =
            if flow.is_ipv4() { format!("--flow {flow}") } else { format!("--flow '{flow}'") };
        flags.extend((fec.kind != Scheme::Fecwire).then(|| format!(" --scheme {}", fec.scheme)));
        let usual = ParityPort::usual(fec.kind).map(|port| port.of(flow.port()));
        flags.extend(
            (usual != Some(fec.parity_port)).then(|| format!(" --parity-port {}", fec.parity_port)),
        );
        if self.latency_ms() > default_latency_ms() {
            flags += &format!(" --latency {}ms", self.latency_ms());
        }
        Some(flags)
    }

    /// A latency that is long enough for a block's last parity to come, and no less than the
    /// default.
    pub fn latency_ms(&self) -> u64 {
        let span = self.fec.as_ref().map_or(0, |fec| {
            fec.k.or(fec.columns).unwrap_or(0) * fec.depth.or(fec.rows).unwrap_or(1)
        });
        let is_own = self.fec.as_ref().is_some_and(|fec| fec.kind == Scheme::Fecwire);
        let factor = if is_own { 1.6 } else { 2.2 };
        let rate = self.packets_per_second;
        let needed = if rate > 0.0 { factor * 1e3 * span as f64 / rate } else { 0.0 };
        (needed.min(60e3) as u64).next_multiple_of(100).max(default_latency_ms())
    }

    pub fn text(&self) -> String {
        let kind = match (self.kind, self.transport_stream) {
            ("rtp", Some(_)) => "MPEG-TS in RTP",
            ("rtp", None) => "RTP",
            ("plain", _) => "plain MPEG-TS",
            _ => "parity, with no media on its group",
        };
        let Self { flow, packets, .. } = self;
        let megabits = self.bits_per_second / 1e6;
        let mut text = format!("{flow}\n  {kind}, {packets} packets, {megabits:.2} Mbit/s\n");
        if let Some((lost, percent)) = self.lost.zip(self.loss_percent) {
            let runs = self.bursts.values().sum::<u64>();
            let longest = self.bursts.keys().max();
            let bursts = longest.map_or(String::new(), |longest| {
                let mean = lost as f64 / runs as f64;
                format!(", in {runs} bursts of mean length {mean:.1}, the longest {longest}")
            });
            text += &format!("  loss: {lost} packets ({percent:.2}%){bursts}\n");
        }
        if let Some(TsQuality { continuity_errors: errors, lost_packets, .. }) =
            self.transport_stream
        {
            text += &format!("  continuity errors: {errors}, skipping {lost_packets} TS packets\n");
        }
        if self.is_media() {
            let fec = self.fec.as_ref().map_or("none".into(), DetectedFec::text);
            text += &format!("  FEC: {fec}\n");
        }
        if let Some(command) = &self.command {
            text += &format!("  {command}\n");
        }
        text
    }
}

fn default_latency_ms() -> u64 {
    Settings::default().latency.as_millis() as u64
}
