//! What a release wrote, every later release reads. The files in `golden/` never change.

use std::{fs, path::Path};

use fecwire_codec::{Encoder, Packet, Pool};
use serde_json::Value;

use crate::support::{
    blocks::{check_value, multiply},
    pcap::{self, untimed},
    process::{FECWIRE, command, filter, run},
    scenario::code,
};

fn golden(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden").join(name)).unwrap()
}

/// Between them: RTP and plain media, a bitmap, lanes, split columns and whole fingerprints.
const VERSION_1: [(&str, &str); 3] = [
    ("parity-v1/usual.pcap", "-k 6 -n 9"),
    ("parity-v1/lanes-and-parts.pcap", "-k 4 -n 7 --depth 2 --mtu 256"),
    ("parity-v1/one-column.pcap", "-k 5 -n 6"),
];

#[test]
fn parity_of_version_1_is_still_written_and_read() {
    let media = golden("parity-v1/media.pcap");
    let (_, sent) = pcap::read(&media);
    for (name, flags) in VERSION_1 {
        assert!(
            filter(&format!("encode --flow multicast {flags}"), &media).ok() == golden(name),
            "{name}"
        );
        let (_, mut frames) = pcap::read(&golden(name));
        frames.retain(|frame| ![&sent[2], &sent[5], &sent[sent.len() - 1]].contains(&frame));
        let (_, got) = pcap::read(&filter("decode --flow multicast", &pcap::write(&frames)).ok());
        let [mut got, mut expected] = [untimed(&got), untimed(&sent)];
        got.sort_by_key(|frame| &frame[30..34]);
        expected.sort_by_key(|frame| &frame[30..34]);
        assert!(got == expected, "{name}");
    }
}

/// Keys may be added, but none may go or change.
fn assert_includes(new: &Value, old: &Value, path: &str) {
    match old {
        Value::Object(old) => old
            .iter()
            .for_each(|(key, old)| assert_includes(&new[key], old, &format!("{path}.{key}"))),
        Value::Array(old) => {
            old.iter().enumerate().for_each(|(i, old)| assert_includes(&new[i], old, path))
        }
        _ => assert_eq!(new, old, "{path}"),
    }
}

#[test]
fn the_report_has_all_that_version_1_had() {
    let lossy = filter("impair --loss 15%", &golden("parity-v1/usual.pcap")).ok();
    let report = run(
        &mut command(FECWIRE, "decode --flow multicast --read - --write /dev/null --report -"),
        &lossy,
    );
    assert_includes(
        &report.json(),
        &serde_json::from_slice(&golden("report-v1.json")).unwrap(),
        "report",
    );
}

/// Checks the vector against the page's own definitions, and then the encoder against the vector.
#[test]
fn the_vector_in_the_specification_is_right() {
    let page = include_str!("../docs/parity-format.md");
    let packets = |kind: &str| -> Vec<Vec<u8>> {
        let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
        let lines = page.rsplit("## A vector").next().unwrap().lines();
        let lines = lines.filter_map(|line| line.strip_prefix(kind));
        lines.map(|hex| hex.trim().as_bytes().chunks(2).map(byte).collect()).collect()
    };
    let (media, mut made) = (packets("media "), Vec::new());
    let (mut encoder, mut pool) = (Encoder::new(code(2, 4), 5000), Pool::new(1 << 20));
    media.iter().for_each(|p| encoder.media(0, Packet::bare(p), 1472, &mut pool, &mut |_| {}));
    encoder.finish(0, &mut pool, &mut |parity| made.push(parity.to_vec()));
    for (parity, r) in made.iter().zip(0..) {
        let mut sum = [0; 6 + 17];
        for (payload, j) in media.iter().zip(0..) {
            let length = (payload.len() as u16).to_be_bytes();
            let column = [&length[..], &check_value(payload).to_be_bytes(), payload].concat();
            let factor = (1..=255).find(|&x| multiply(x, 255 ^ r ^ j) == 1).unwrap();
            sum.iter_mut().zip(column).for_each(|(sum, byte)| *sum ^= multiply(byte, factor));
        }
        assert_eq!(parity[46..parity.len() - 4], sum);
    }
    assert_eq!(made, packets("parity "));
}
