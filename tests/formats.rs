//! What a release wrote, every later release reads. The files in `golden/` never change.

use std::{fs, path::Path};

use serde_json::Value;

use crate::support::{
    pcap::{self, untimed},
    process::{FECWIRE, command, filter, run},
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
