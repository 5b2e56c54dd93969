//! Decoders on lines of their own, on virtual time, with a test's hand on their repair datagrams.

use std::net::SocketAddr;

use fecwire::{
    cli::stage_of,
    driver::sim::{AccessNetwork, AccessObserver, LineConfig, LineLoss, RepairDatagram},
    repair::HmacKey,
    stage::StageConfig,
    stats::FlowCounters,
    tools::lab::traffic::CHANNEL,
};

use super::{
    MS, Nanos, SECOND,
    rig::FLOW,
    stream::{START, Stream},
};

pub const SERVE: &str = "--repair-listen 10.0.0.1:7000 --repair-key key";
pub const ASK: &str = "--repair-from 10.0.0.1:7000 --repair-key key";
pub const PEER: &str = "--peer-listen :7001";

/// The key that [`stage_of`] reads from every key file.
pub fn key() -> HmacKey {
    HmacKey::new(&[1; 32])
}

/// Signs a call, a query or an answer again, as its sender would have after this change.
pub fn alter(datagram: &mut RepairDatagram, change: impl FnOnce(&mut [u8])) {
    let (signed, tag) = datagram.bytes.split_last_chunk_mut::<16>().unwrap();
    change(signed);
    *tag = key().sign(&[signed]);
}

/// A stage for the usual flow, whose random numbers come from a seed.
pub fn seeded(command: &str, seed: u64) -> StageConfig {
    let mut config = stage_of(&format!("{command} {FLOW}")).unwrap();
    let secret = HmacKey::new(&seed.to_be_bytes());
    if let Some(server) = &mut config.repair.server {
        server.secret = secret.clone();
    }
    if let Some(client) = &mut config.repair.client {
        client.secret = secret;
    }
    config
}

/// What may change a datagram, or drop it by giving false.
type Meddler = Box<dyn FnMut(&mut RepairDatagram) -> bool>;

struct Record {
    stream: Stream,
    /// For each line, the indexes of the packets that have left its decoder.
    delivered: Vec<Vec<usize>>,
    datagrams: Vec<(Nanos, RepairDatagram)>,
    meddler: Meddler,
}

impl AccessObserver for Record {
    fn delivered(&mut self, line: usize, _: Nanos, frame: &[u8]) {
        let index = Stream::index_of(&frame[42..]);
        assert!(frame[42..] == *self.stream.payload(index), "a wrong packet on line {line}");
        self.delivered[line].push(index);
    }

    fn sent(&mut self, now: Nanos, datagram: &mut RepairDatagram) -> bool {
        self.datagrams.push((now, datagram.clone()));
        (self.meddler)(datagram)
    }
}

pub struct Audience {
    pub network: AccessNetwork,
    record: Record,
    played: usize,
    now: Nanos,
}

impl Audience {
    /// The server is the encoder, unless there is a command for one at the `edge`.
    pub fn new(stream: &Stream, encoder: &str, edge: Option<&str>) -> Self {
        let edge = edge.map(|command| seeded(command, 0));
        let network = AccessNetwork::new(&seeded(encoder, 0), edge.as_ref(), 5 * MS, None);
        let meddler = Box::new(|_: &mut RepairDatagram| true);
        let record = Record {
            stream: stream.clone(),
            delivered: Vec::new(),
            datagrams: Vec::new(),
            meddler,
        };
        Self { network, record, played: 0, now: 0 }
    }

    /// Adds lines that each lose this share, with decoders that have these flags.
    pub fn with_lines(mut self, count: usize, loss: f64, flags: &str) -> Self {
        for _ in 0..count {
            let seed = 1 + self.record.delivered.len() as u64;
            let group = std::net::IpAddr::from(*CHANNEL.ip()).into();
            let config = LineConfig {
                group,
                loss: LineLoss::Uniform(loss),
                seed,
                uplink: None,
                downlink: None,
            };
            let line = self.network.add_line(&config);
            self.network.set_decoder(line, Some(&seeded(&format!("decode {ASK} {flags}"), seed)));
            self.record.delivered.push(Vec::new());
        }
        self
    }

    pub fn meddle(&mut self, meddler: impl FnMut(&mut RepairDatagram) -> bool + 'static) {
        self.record.meddler = Box::new(meddler);
    }

    /// Sends the stream's packets up to this index.
    pub fn play_to(&mut self, end: usize) {
        for at in std::mem::replace(&mut self.played, end)..end {
            let (time, index) = self.record.stream.schedule[at];
            let frame = self.record.stream.packets[index].frame.clone();
            self.now = time - START;
            self.network.push(self.now, &frame, &mut self.record);
        }
    }

    pub fn wait(&mut self, time: Nanos) {
        self.now += time;
        self.network.advance(self.now, &mut self.record);
    }

    /// Sends the rest of the stream, and waits until nothing is held.
    pub fn play_out(&mut self) {
        self.play_to(self.record.stream.packets.len());
        self.wait(SECOND);
    }

    /// Checks that these lines have had every packet, once and in order. The first and the last
    /// blocks are left out: a decoder cannot know of a loss before or after all that it has seen.
    #[track_caller]
    pub fn assert_whole(&self, lines: impl IntoIterator<Item = usize>, case: &str) {
        let inner = 200..self.played - 200;
        for line in lines {
            let got =
                self.record.delivered[line].iter().copied().filter(|index| inner.contains(index));
            let first_wrong =
                got.clone().zip(inner.clone()).find(|(got, expected)| got != expected);
            assert_eq!(
                (first_wrong, got.count()),
                (None, inner.len()),
                "line {line}, {case}: {:?}",
                self.line(line)
            );
        }
    }

    pub fn line(&self, line: usize) -> FlowCounters {
        self.network.decoder(line).unwrap().totals()
    }

    pub fn server(&self) -> FlowCounters {
        self.network.server().unwrap().totals()
    }

    /// Every repair datagram so far, as it was sent.
    pub fn datagrams(&self) -> impl Iterator<Item = &RepairDatagram> {
        self.record.datagrams.iter().map(|(_, datagram)| datagram)
    }

    /// How many datagrams of some kind have gone to an address since a time.
    pub fn count_to(&self, to: SocketAddr, since: Nanos, is_meant: fn(&[u8]) -> bool) -> usize {
        let all = self.record.datagrams.iter();
        all.filter(|(time, own)| *time >= since && own.to == to && is_meant(&own.bytes)).count()
    }
}
