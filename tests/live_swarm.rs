//! Nodes of a swarm on loopback, in real time and with no privileges.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddrV4, TcpStream, UdpSocket},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::{
    support::{
        Timed, have_program,
        process::{FECWIRE, Running, command, fecwire, run},
    },
    swarm::multiplex::{Multiplex, START, ffmpeg_tuner, in_rtp, whole_packets},
};

const TUNER: u16 = 26_000;
const PLAYER: u16 = 26_001;
const PEERS: u16 = 26_002;

/// Addresses of this test's own, anywhere in 127.0.0.0/8.
fn address(test: u8, node: usize, port: u16) -> SocketAddrV4 {
    let [.., high, low] = std::process::id().to_be_bytes();
    SocketAddrV4::new([127, high, low, 16 * test + 1 + node as u8].into(), port)
}

fn folder_with_key() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("key"), "a key of sixteen bytes\n").unwrap();
    folder
}

/// Starts a node that joins the one before it.
fn node(folder: &Path, test: u8, index: usize, flags: &str) -> Running {
    let [to, own] = [PLAYER, PEERS].map(|port| address(test, index, port));
    let join = address(test, index.saturating_sub(1), PEERS);
    let flags = format!(
        "swarm --to {to} --peer-listen {own} --join {join} --repair-key key --report - {flags}"
    );
    Running::start(command(FECWIRE, &flags).current_dir(folder), "ready")
}

/// Gives the datagrams that come to each of these nodes' players while `work` runs.
fn record(test: u8, nodes: usize, work: impl FnOnce()) -> Vec<Vec<Vec<u8>>> {
    let is_over = &AtomicBool::new(false);
    let listen = |socket: UdpSocket| {
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let mut datagrams = Vec::new();
        let mut buffer = [0; 2048];
        loop {
            match socket.recv(&mut buffer) {
                Ok(len) => datagrams.push(buffer[..len].to_vec()),
                Err(_) if is_over.load(Relaxed) => return datagrams,
                Err(_) => {}
            }
        }
    };
    thread::scope(|scope| {
        let sockets = (0..nodes).map(|node| UdpSocket::bind(address(test, node, PLAYER)).unwrap());
        let sockets = sockets.inspect(|socket| {
            drop(fecwire::os::sockets::enlarge(&socket2::SockRef::from(socket), 4 << 20))
        });
        let players: Vec<_> = sockets.map(|socket| scope.spawn(move || listen(socket))).collect();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        outcome.unwrap();
        players.into_iter().map(|player| player.join().unwrap()).collect()
    })
}

/// Sends each node's feed to it, in real time.
fn broadcast(test: u8, feeds: &[(usize, Timed)]) {
    let all = feeds
        .iter()
        .flat_map(|(node, feed)| feed.iter().map(move |(time, bytes)| (time, node, bytes)));
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|(time, ..)| **time);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let started = Instant::now();
    for (time, &node, bytes) in all {
        thread::sleep(Duration::from_nanos(time - START).saturating_sub(started.elapsed()));
        socket.send_to(bytes, address(test, node, TUNER)).unwrap();
    }
}

/// What ffmpeg finds wrong in a stream.
fn complaints(stream: &[u8]) -> String {
    let ended = run(
        &mut command("ffmpeg", "-v warning -err_detect aggressive -f mpegts -i - -map 0 -f null -"),
        stream,
    );
    assert_eq!(ended.code, Some(0), "{}", ended.stderr);
    ended.stderr
}

#[test]
fn four_nodes_repair_a_real_multiplex_from_each_other() {
    if !have_program("ffmpeg") {
        return;
    }
    let clean = ffmpeg_tuner();
    let damage = |seed| clean.clone().with_bursts(300..clean.sent.len() - 300, 0.06, seed);
    let tuners = [1, 2, 3, 4].map(damage);
    let feeds = [
        tuners[0].datagrams(),
        in_rtp(tuners[1].datagrams()),
        tuners[2].cut(1472),
        tuners[3].datagrams(),
    ];

    let folder = folder_with_key();
    let mut reports = Vec::new();
    let outputs = record(1, 4, || {
        let start =
            |index| node(folder.path(), 1, index, &format!("--flow {}", address(1, index, TUNER)));
        let nodes = [0, 1, 2, 3].map(start);
        broadcast(1, &feeds.into_iter().enumerate().collect::<Vec<_>>());
        thread::sleep(Duration::from_millis(2100));
        reports.extend(nodes.map(Running::stop));
    });
    let mut whole = Vec::new();
    for (index, tuner) in tuners.iter().enumerate() {
        let header = if index == 1 { 12 } else { 0 };
        let bytes =
            outputs[index].iter().map(|datagram| &datagram[header..]).collect::<Vec<_>>().concat();
        let missing = tuner.judge(&whole_packets(&bytes));
        assert!(
            tuner.damaged() > 400 && 100 * missing <= tuner.damaged(),
            "{missing} of {}",
            tuner.damaged()
        );
        assert_eq!(reports[index]["totals"]["repaired"], tuner.damaged() - missing);
        assert!(reports[index]["swarm"]["flagged_packets"].as_u64() > Some(0));
        if missing == 0 {
            assert_eq!(bytes.len(), 188 * clean.sent.len(), "the rate has changed");
            whole = bytes;
        }
    }
    assert!(!whole.is_empty());
    assert_eq!(complaints(&whole), "");
    assert_ne!(complaints(&tuners[0].received().concat()), "");
}

#[test]
fn a_node_reads_a_pipe_and_shows_its_state_until_the_pipe_ends() {
    let clean = Multiplex { seconds: 3, ..Multiplex::default() }.tuner();
    let damaged = clean.clone().losing(3000..3100).flagging(4000..4010);
    let folder = folder_with_key();
    let pipe = folder.path().join("dvr");
    run(command("mkfifo", "").arg(&pipe), &[]).ok();
    let http = address(2, 0, 26_003);
    let status = || {
        let text =
            fecwire(&format!("status --socket {}", folder.path().join("status").display())).ok();
        String::from_utf8(text).unwrap()
    };
    let outputs = record(2, 1, || {
        let reader =
            node(folder.path(), 2, 0, &format!("--flow ./dvr --socket status --http {http}"));
        assert!(status().contains("swarm: nothing is coming"));
        let [flow, to, own] = [TUNER, PLAYER, PEERS].map(|port| address(2, 1, port));
        let join = address(2, 0, PEERS);
        let keys = format!(
            "mode = 'swarm'\nflow = '{flow}'\nto = '{to}'\npeer-listen = '{own}'\njoin = '{join}'\nrepair-key = 'key'"
        );
        fs::write(folder.path().join("node.toml"), keys).unwrap();
        let _peer = Running::start(command(FECWIRE, "run node.toml").current_dir(&folder), "ready");
        thread::scope(|scope| {
            // The node reads this no faster than it plays.
            scope.spawn(|| fs::write(&pipe, damaged.received().concat()).unwrap());
            scope.spawn(|| broadcast(2, &[(1, clean.datagrams())]));
            thread::sleep(Duration::from_secs(2));
            assert!(
                status().contains(
                    "swarm: peers can repair it (peers known: 1, with the same stream: 1)"
                )
            );
            let mut client = TcpStream::connect(http).unwrap();
            client.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
            let mut metrics = String::new();
            client.read_to_string(&mut metrics).unwrap();
            assert!(metrics.contains("fecwire_swarm_state{state=\"repairing\"} 1\n"), "{metrics}");
        });
        assert_eq!(reader.wait().json()["totals"]["repaired"], damaged.damaged());
    });
    assert!(outputs[0].concat() == clean.sent.concat());
    assert!(outputs[0].iter().all(|datagram| datagram.len() % 188 == 0 && datagram.len() <= 1316));
}
