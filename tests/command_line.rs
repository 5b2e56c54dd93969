//! Flags: their defaults are a contract, and a mistake in one gets one clear message.

use fecwire_codec::Kernel;

use crate::support::{
    pcap,
    process::{FECWIRE, Running, command, fecwire, filter},
    rig::FLOW,
    stream::Stream,
};

#[test]
fn bad_usage_exits_with_2_and_names_the_cause() {
    for (arguments, cause) in [
        ("encode", "--flow"),
        ("encode --flow 239.1.1:5000", "not an IP address"),
        ("encode --flow 239.1.1.1:5000 -k 54", "1 ≤ K < N ≤ 255"),
        ("encode --flow 239.1.1.1:5000 -k 0", "1 ≤ K < N ≤ 255"),
        ("encode --flow 239.1.1.1:5000 -n 256", "1 ≤ K < N ≤ 255"),
        ("encode --flow 239.1.1.1:5000 --depth 0", "1 to 64"),
        ("encode --flow 239.1.1.1:5000 --block-time 200", "such as 200ms"),
        ("encode --flow 239.1.1.1:5000 --mtu 100", "256"),
        ("encode --flow 239.1.1.1:5000 --kernel mmx", "portable"),
        ("encode --flow 239.1.1.1:5000 --parity-port 5000", "another --parity-port"),
        ("encode --flow 239.1.1.1:65533", "another --parity-port"),
        ("decode --flow 239.1.1.1:5000 --output sorted", "paced"),
        ("decode --flow 239.1.1.1:5000 --cores 1,1", "twice"),
        ("decode --flow 239.1.1.1:5000 --in a --out b", "cannot be used with"),
        ("impair --loss 10", "such as 10%"),
        ("impair --loss 90% --burst-length 2", "raise --burst-length"),
    ] {
        filter(arguments, &[]).failed(2, cause);
    }
    fecwire("decode --flow multicast").failed(2, "--in");
    fecwire("decode --flow multicast --in a --out a").failed(2, "same interface");
    fecwire("table2 --plot table.gif").failed(2, ".png or .svg");
}

#[test]
fn the_defaults_are_those_of_the_manual() {
    let sent = pcap::write(&Stream::usual(130).timed());
    let encoded = filter(&format!("encode {FLOW}"), &sent).ok();
    let spelled_out = "-k 40 -n 54 --depth 1 --block-time 200ms --parity-port +6 --mtu 1500";
    assert!(encoded == filter(&format!("encode {FLOW} {spelled_out}"), &sent).ok());
    assert_eq!(pcap::read(&encoded).1.len(), 130 + 3 * 14 + 7);
    let unprotected = filter(&format!("decode {FLOW}"), &sent).ok();
    assert!(
        unprotected
            == filter(&format!("decode {FLOW} --latency 500ms --output ordered"), &sent).ok()
    );
}

#[test]
fn every_kernel_and_parity_port_gives_the_stream_back() {
    let sent = Stream::usual(200).timed();
    let reference = filter(&format!("encode {FLOW}"), &pcap::write(&sent)).ok();
    for kernel in Kernel::available() {
        assert!(
            reference
                == filter(&format!("encode {FLOW} --kernel {kernel}"), &pcap::write(&sent)).ok()
        );
    }
    // In the last case, parity goes to a port that is itself selected.
    let ports =
        ["--parity-port 4055", "--parity-port -1", "--parity-port +10", "--flow 239.1.1.1:5006"];
    for (port, kernel) in
        ports.into_iter().zip(Kernel::available().collect::<Vec<_>>().into_iter().cycle())
    {
        let encoded = filter(&format!("encode {FLOW} {port}"), &pcap::write(&sent)).ok();
        let lossy = filter("impair --loss 10%", &encoded).ok();
        let decoded = filter(&format!("decode {FLOW} {port} --kernel {kernel}"), &lossy).ok();
        assert!(pcap::untimed(&pcap::read(&decoded).1) == pcap::untimed(&sent), "{port}");
    }
}

#[test]
fn the_summary_is_readable_and_says_when_no_flow_matched() {
    let sent = pcap::write(&Stream::usual(40).timed());
    let summary = filter(&format!("encode {FLOW}"), &sent).stderr;
    let words: Vec<&str> = summary.split_whitespace().collect();
    assert_eq!(
        words,
        ["flow", "received", "parity", "blocks", "10.77.0.1@239.1.1.1:5000", "40", "14", "1"]
    );
    assert!(filter("encode --flow 239.9.9.9:5000", &sent).stderr.contains("check --flow"));
}

#[test]
fn a_signal_ends_a_silent_pipe_cleanly() {
    let folder = tempfile::tempdir().unwrap();
    let (reader, mut writer) = std::io::pipe().unwrap();
    let (sent, out) = (Stream::usual(200).timed(), folder.path().join("out.pcap"));
    let mut decode = command(FECWIRE, &format!("decode {FLOW} --output paced --read - --write"));
    let running = Running::start(decode.arg(&out).stdin(reader), "");
    // More than a pipe holds, so the program is reading by the time that this returns.
    std::io::Write::write_all(&mut writer, &pcap::write(&sent)).unwrap();
    running.signal(nix::sys::signal::SIGTERM);
    running.wait().ok();
    let (_, got) = pcap::read(&std::fs::read(out).unwrap());
    assert!(got.len() > 100 && pcap::untimed(&sent).starts_with(&pcap::untimed(&got)));
}
