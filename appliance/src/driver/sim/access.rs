//! An access network on virtual time: a headend, a server, and subscribers' lines whose decoders
//! can reach each other through one router.
//!
//! ```text
//! encoder ── router ─┬─ line ── decoder
//!              │     ├─ line ── decoder
//!         edge server└─ …
//! ```
//!
//! The encoder is the server unless there is one at the edge. Only the lines have any delay. Nothing
//! can therefore cross a line within one delay, so each line is run by itself for that long.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr, SocketAddrV4},
    time::{Duration, Instant},
};

use super::{
    Sink, Wire,
    line::{LineLoss, LossProcess, Shaper},
};
use crate::{
    Nanos,
    frame::{Address, Frame, Link},
    repair::{OutboxItem, RepairRole},
    stage::StageConfig,
    stats::Snapshot,
};

pub const SERVER_ADDRESS: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 1), 7000));
const FIRST_LINE: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);

pub fn line_address(line: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_LINE.to_bits() + line as u32), 7001).into()
}

/// The line that has this address, if it is a line's.
pub fn line_at(address: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(address) = address else { return None };
    Some(address.ip().to_bits().checked_sub(FIRST_LINE.to_bits())? as usize)
}

#[derive(Debug, Clone)]
pub struct RepairDatagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Is told what happens in the network.
pub trait AccessObserver {
    /// A frame has left a line's decoder.
    fn delivered(&mut self, line: usize, now: Nanos, frame: &[u8]);

    /// A line has lost a frame, in the burst that began at this time.
    fn lost(&mut self, _line: usize, _burst: Nanos, _frame: &[u8]) {}

    /// A repair datagram is being sent. It may be changed, and is dropped if this gives false.
    fn sent(&mut self, _now: Nanos, _datagram: &mut RepairDatagram) -> bool {
        true
    }

    /// The server's stage has taken this much real time over a datagram.
    fn served(&mut self, _now: Nanos, _datagram: &RepairDatagram, _time: Duration) {}
}

#[derive(Debug, Clone)]
pub struct LineConfig {
    /// The group that it watches.
    pub group: Address,
    /// What it loses on the way to the subscriber, repairs included.
    pub loss: LineLoss,
    pub seed: u64,
    /// The bits a second that repair datagrams may take in each direction.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
}

/// A stage with a repair socket, and the datagrams on their way to it.
struct Station {
    /// This is `None` while it is stopped.
    wire: Option<Wire>,
    address: SocketAddr,
    role: RepairRole,
    uplink: Shaper,
    downlink: Shaper,
    loss: LossProcess,
    /// By time and then in the order of sending, each with whether it has passed the downlink.
    inbox: BTreeMap<(Nanos, u64), (bool, RepairDatagram)>,
}

/// Datagrams that have left their stations, each with the time at which it did.
type SentDatagrams = Vec<(Nanos, RepairDatagram)>;

impl Station {
    /// Does all that is due by `until`, in order. Frames that leave the stage go to `frames`.
    fn run(
        &mut self,
        until: Nanos,
        departures: &mut SentDatagrams,
        frames: Sink,
        mut served: impl FnMut(Nanos, &RepairDatagram, Duration),
    ) {
        let Some(wire) = &mut self.wire else { return self.inbox.clear() };
        loop {
            let arrival = self.inbox.first_key_value().map(|(&(time, _), _)| time);
            let Some(now) =
                arrival.into_iter().chain(wire.deadline()).min().filter(|&due| due <= until)
            else {
                return;
            };
            let mut arrived = None;
            if arrival == Some(now)
                && let Some(((_, order), (has_passed, datagram))) = self.inbox.pop_first()
            {
                match if has_passed {
                    Some(now)
                } else {
                    self.downlink.pass(now, datagram.bytes.len())
                } {
                    Some(later) if later > now => {
                        drop(self.inbox.insert((later, order), (true, datagram)))
                    }
                    Some(_) if self.loss.loses(now).is_none() => arrived = Some(datagram),
                    _ => {}
                }
            }
            wire.with_stage(now, 0, frames, |stage, now, out| {
                if let Some(datagram) = &arrived {
                    let start = Instant::now();
                    stage.control(now, self.role, datagram.from.into(), &datagram.bytes, out);
                    served(now, datagram, start.elapsed());
                    stage.poll(now, out);
                }
                let Some(outbox) = stage.outbox() else { return };
                outbox.drain(|item| {
                    if let OutboxItem::Datagram(_, to, bytes) = item
                        && let Some(leaves) = self.uplink.pass(now, bytes.len())
                    {
                        let datagram = RepairDatagram {
                            from: self.address,
                            to: to.address,
                            bytes: bytes.to_vec(),
                        };
                        departures.push((leaves, datagram));
                    }
                });
            });
        }
    }
}

pub struct AccessNetwork {
    /// Between the router and a subscriber.
    delay: Nanos,
    /// The encoder, if it is not the server.
    headend: Option<Wire>,
    server: Station,
    lines: Vec<(Address, Station)>,
    /// The lines have been run up to here. The headend may be up to one delay ahead.
    lines_time: Nanos,
    /// For each group, the frames that are on the lines, with the times at which they arrive.
    frames: BTreeMap<Address, Vec<(Nanos, Vec<u8>)>>,
    departures: SentDatagrams,
    sent: u64,
}

impl AccessNetwork {
    /// `server_rate` limits the bits a second that the server sends by unicast.
    pub fn new(
        encoder: &StageConfig,
        edge: Option<&StageConfig>,
        delay: Nanos,
        server_rate: Option<f64>,
    ) -> Self {
        let wire = |config| Wire::new(Link::Ethernet, [config]);
        let server = Station {
            wire: Some(wire(edge.unwrap_or(encoder))),
            address: SERVER_ADDRESS,
            role: RepairRole::Server,
            uplink: Shaper::new(server_rate),
            downlink: Shaper::new(None),
            loss: LossProcess::new(LineLoss::Uniform(0.0), 0),
            inbox: BTreeMap::new(),
        };
        Self {
            delay,
            headend: edge.map(|_| wire(encoder)),
            server,
            lines: Vec::new(),
            lines_time: 0,
            frames: BTreeMap::new(),
            departures: Vec::new(),
            sent: 0,
        }
    }

    /// Adds a line, which has no decoder yet, and gives its number.
    pub fn add_line(&mut self, line: &LineConfig) -> usize {
        let station = Station {
            wire: None,
            address: line_address(self.lines.len()),
            role: RepairRole::Client,
            uplink: Shaper::new(line.uplink),
            downlink: Shaper::new(line.downlink),
            loss: LossProcess::new(line.loss, line.seed),
            inbox: BTreeMap::new(),
        };
        self.lines.push((line.group, station));
        self.lines.len() - 1
    }

    /// Starts a new decoder on a line. With `None`, its decoder stops without a word.
    pub fn set_decoder(&mut self, line: usize, decoder: Option<&StageConfig>) {
        self.lines[line].1.wire = decoder.map(|config| Wire::new(Link::Ethernet, [config]));
    }

    /// The same for the server.
    pub fn set_server(&mut self, server: Option<&StageConfig>) {
        self.server.wire = server.map(|config| Wire::new(Link::Ethernet, [config]));
    }

    /// Puts a datagram in at the router, from any address.
    pub fn inject(&mut self, datagram: RepairDatagram) {
        self.deliver(self.lines_time + self.delay, datagram);
    }

    /// Gives the encoder a frame of media.
    pub fn push(&mut self, time: Nanos, frame: &[u8], observer: &mut dyn AccessObserver) {
        self.advance(time, observer);
        self.run_headend(time, Some(frame), observer);
    }

    /// Lets time pass. The lines may stay up to one delay behind.
    pub fn advance(&mut self, until: Nanos, observer: &mut dyn AccessObserver) {
        while until >= self.lines_time + self.delay {
            let end = self.lines_time + self.delay;
            self.run_headend(end - 1, None, observer);
            self.run_lines(end - 1, observer);
            self.lines_time = end;
            for (leaves, mut datagram) in std::mem::take(&mut self.departures) {
                if observer.sent(leaves, &mut datagram) {
                    let lines = [datagram.from, datagram.to]
                        .into_iter()
                        .filter(|&own| own != SERVER_ADDRESS);
                    self.deliver(leaves + lines.count() as Nanos * self.delay, datagram);
                }
            }
        }
    }

    fn deliver(&mut self, time: Nanos, datagram: RepairDatagram) {
        let line = line_at(datagram.to).and_then(|line| self.lines.get_mut(line));
        let station = if datagram.to == SERVER_ADDRESS {
            Some(&mut self.server)
        } else {
            line.map(|own| &mut own.1)
        };
        if let Some(station) = station {
            self.sent += 1;
            station.inbox.insert((time, self.sent), (false, datagram));
        }
    }

    fn run_headend(
        &mut self,
        until: Nanos,
        media: Option<&[u8]>,
        observer: &mut dyn AccessObserver,
    ) {
        let Self { headend, server, frames, departures, delay, .. } = self;
        let to_lines = &mut |time: Nanos, frame: &[u8]| {
            if let Some(datagram) = Frame::parse(Link::Ethernet, frame).datagram() {
                frames
                    .entry(datagram.key().destination)
                    .or_default()
                    .push((time + *delay, frame.to_vec()));
            }
        };
        let mut serve = |time: Nanos, frame: Option<&[u8]>, out: Sink| {
            server.run(time, departures, out, |now, datagram, time| {
                observer.served(now, datagram, time)
            });
            if let Some((wire, frame)) = server.wire.as_mut().zip(frame) {
                wire.push(time, frame, out);
            }
        };
        let Some(encoder) = headend else { return serve(until, media, to_lines) };
        // An edge server stands beside the path, so what leaves its decoder reaches no line.
        let to_all = &mut |time: Nanos, frame: &[u8]| {
            to_lines(time, frame);
            serve(time, Some(frame), &mut |_, _| {});
        };
        match media {
            Some(frame) => encoder.push(until, frame, to_all),
            None => encoder.advance(until, to_all),
        }
        serve(until, None, &mut |_, _| {});
    }

    fn run_lines(&mut self, until: Nanos, observer: &mut dyn AccessObserver) {
        let departures = &mut self.departures;
        for (line, (group, station)) in self.lines.iter_mut().enumerate() {
            let frames = self.frames.get(group).into_iter().flatten();
            for (time, frame) in frames.take_while(|(time, _)| *time <= until) {
                let out = &mut |now, frame: &[u8]| observer.delivered(line, now, frame);
                station.run(*time, departures, out, |_, _, _| {});
                let Some(wire) = &mut station.wire else { break };
                match station.loss.loses(*time) {
                    None => wire.push(*time, frame, out),
                    Some(burst) => observer.lost(line, burst, frame),
                }
            }
            station.run(
                until,
                departures,
                &mut |now, frame| observer.delivered(line, now, frame),
                |_, _, _| {},
            );
        }
        for frames in self.frames.values_mut() {
            frames.retain(|(time, _)| *time > until);
        }
    }

    /// What the server has measured, unless it is stopped.
    pub fn server(&self) -> Option<Snapshot> {
        self.server.wire.as_ref().map(|wire| wire.snapshot(0))
    }

    pub fn decoder(&self, line: usize) -> Option<Snapshot> {
        self.lines[line].1.wire.as_ref().map(|wire| wire.snapshot(0))
    }
}
