//! `fecwire-bench swarm`: what a node in a swarm costs, live on loopback.

use std::{
    collections::BTreeMap,
    fs,
    net::{SocketAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use fecwire::{
    MILLISECOND, Nanos, SECOND,
    config::{self, PortConfig, Settings, SwarmSource},
    driver::{udp::Relay, worker::LiveDriver},
    os,
    stats::titled_table,
    swarm::packet::{TS_SIZE, TsBytes},
    tools::lab::broadcast::{BroadcastRecord, CheckingPlayer, DvbTransmitter, PoorTuner},
};
use nix::sys::socket::{
    setsockopt,
    sockopt::{RcvBuf, RcvBufForce},
};
use serde::Serialize;
use serde_json::json;

use crate::BenchReport;

/// The multiplex: its bits a second, its programmes and its share of null packets.
const RATE: u64 = 40_000_000;
const PROGRAMMES: usize = 8;
const NULLS: f64 = 0.05;

const PACKET_TIME: Nanos = 8 * TS_SIZE as u64 * SECOND / RATE;

/// What each node's tuner loses.
const LOSSES: [f64; 3] = [0.0, 0.001, 0.02];

#[derive(Debug, Serialize)]
struct SwarmRow {
    loss: f64,
    /// The CPU time of its worker, system calls included, over the time that passed.
    core_share: f64,
    memory_mib: f64,
    damaged: u64,
    missing: u64,
    wrong: u64,
}

fn loopback() -> Result<UdpSocket> {
    const BUFFER: usize = 8 << 20;
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    setsockopt(&socket, RcvBufForce, &BUFFER).or_else(|_| setsockopt(&socket, RcvBuf, &BUFFER))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// The CPU time of each of this process's relay threads, in the order of their starts.
fn worker_times() -> Result<Vec<Nanos>> {
    let mut times = BTreeMap::new();
    for task in fs::read_dir("/proc/self/task")? {
        let task = task?;
        if fs::read_to_string(task.path().join("comm"))?.trim() == "relay" {
            let counters = fs::read_to_string(task.path().join("schedstat"))?;
            let id: u32 = task.file_name().to_string_lossy().parse()?;
            times.insert(id, counters.split(' ').next().context("no CPU time")?.parse()?);
        }
    }
    Ok(times.into_values().collect())
}

/// Starts a node, and gives it with the addresses for its tuner and for its peers.
fn start(to: SocketAddr, join: &[SocketAddr], latency: Nanos) -> Result<(Relay, [SocketAddr; 2])> {
    let [flow, peers] = {
        let sockets = [loopback()?, loopback()?];
        [sockets[0].local_addr()?, sockets[1].local_addr()?]
    };
    let settings = Settings {
        peer_listen: Some(peers),
        join: join.into(),
        repair_key: Some("key".into()),
        latency: Duration::from_nanos(latency),
        ..config::swarm_defaults()
    };
    let source = SwarmSource::Udp(flow.into());
    let to = (to.ip(), Some(to.port()));
    let node = config::swarm_config(&source, to, &settings, &|_| Ok(vec![1; 32]), &str::to_owned);
    let node = node.map_err(anyhow::Error::msg)?;
    let PortConfig::Relay(options) = &node.ports else { bail!("it is no relay") };
    Ok((Relay::start(&node.directions[0], options)?, [flow, peers]))
}

/// Checks what comes to each socket until it is told to stop.
fn play(sockets: &[UdpSocket], record: &BroadcastRecord, stop: &AtomicBool) -> Vec<CheckingPlayer> {
    let mut players = vec![CheckingPlayer::default(); sockets.len()];
    let mut buffer = [0; 2048];
    while !stop.load(Relaxed) {
        thread::sleep(Duration::from_millis(5));
        for (socket, player) in sockets.iter().zip(&mut players) {
            while let Ok(len) = socket.recv(&mut buffer) {
                player.play(record, &buffer[..len]);
            }
        }
    }
    players
}

pub fn run(effort: f64) -> Result<BenchReport> {
    // The nodes are measured once they hold all that they will, and the last second is clean.
    let latency = if effort < 1.0 { 500 * MILLISECOND } else { 2 * SECOND };
    let measured = [2 * latency, 2 * latency + (10.0 * effort * SECOND as f64) as Nanos];
    let mut transmitter = DvbTransmitter::new(PROGRAMMES, NULLS, 1);
    let count = (measured[1] + latency / 2) / PACKET_TIME;
    let stream: Vec<TsBytes> = (0..count).map(|n| transmitter.packet(n * PACKET_TIME)).collect();
    let mut record = BroadcastRecord::default();
    for bytes in &stream {
        record.add(bytes);
    }
    let players = LOSSES.iter().map(|_| loopback()).collect::<Result<Vec<_>>>()?;
    let mut nodes: Vec<(Relay, [SocketAddr; 2])> = Vec::new();
    for player in &players {
        let join = Vec::from_iter(nodes.first().map(|(_, [_, peers])| *peers));
        nodes.push(start(player.local_addr()?, &join, latency)?);
    }
    let mut tuners: Vec<_> =
        LOSSES.into_iter().zip(1..).map(|(loss, seed)| PoorTuner::new(loss, seed)).collect();
    let sender = UdpSocket::bind("127.0.0.1:0")?;
    let mut samples = Vec::new();
    let mut memory = Vec::new();
    let mut send = || -> Result<()> {
        let started = os::now();
        let mut datagram = Vec::new();
        for (packets, index) in stream.chunks(7).zip(0..) {
            let time = 7 * index * PACKET_TIME;
            thread::sleep(Duration::from_nanos((started + time).saturating_sub(os::now())));
            if measured.get(samples.len()).is_some_and(|&at| time >= at) {
                samples.push((os::now(), worker_times()?));
            }
            for (tuner, (_, [flow, _])) in tuners.iter_mut().zip(&nodes) {
                datagram.clear();
                for bytes in packets {
                    match samples.len() {
                        1 => tuner.receive(bytes, &mut datagram),
                        _ => datagram.extend(bytes),
                    }
                }
                if !datagram.is_empty() {
                    sender.send_to(&datagram, flow)?;
                }
            }
        }
        memory.extend(nodes.iter().map(|(relay, _)| relay.workers().snapshot().memory));
        thread::sleep(Duration::from_nanos(latency + 200 * MILLISECOND));
        Ok(())
    };
    let stop = AtomicBool::new(false);
    let played = thread::scope(|scope| {
        let playing = scope.spawn(|| play(&players, &record, &stop));
        let sent = send();
        stop.store(true, Relaxed);
        sent.map(|()| playing.join().expect("a player does not panic"))
    })?;
    let [(start, before), (end, after)] = &samples[..] else { bail!("the stream was too short") };
    ensure!(after.len() == LOSSES.len(), "a node's worker has ended");
    let row = |node: usize| SwarmRow {
        loss: LOSSES[node],
        core_share: (after[node] - before[node]) as f64 / (end - start) as f64,
        memory_mib: memory[node] as f64 / f64::from(1 << 20),
        damaged: tuners[node].damaged(),
        missing: record.packets() - played[node].right(),
        wrong: played[node].wrong(),
    };
    let rows: Vec<SwarmRow> = (0..LOSSES.len()).map(row).collect();
    let cells = rows.iter().map(|row| {
        [
            format!("{}%", 100.0 * row.loss),
            format!("{:.1}%", 100.0 * row.core_share),
            format!("{:.0}", row.memory_mib),
            row.damaged.to_string(),
            row.missing.to_string(),
            row.wrong.to_string(),
        ]
    });
    let text = format!(
        "Three nodes on loopback repair each other: {} Mbit/s, {PROGRAMMES} programmes, a latency of {:?}.\n\
         A node's share of a core includes its system calls.\n\n{}",
        RATE / 1_000_000,
        Duration::from_nanos(latency),
        titled_table("its tuner's loss|of a core|MiB|packets damaged|still missing|wrong", cells)
    );
    Ok(BenchReport { text, json: json!({ "bits_per_second": RATE, "rows": rows }) })
}
