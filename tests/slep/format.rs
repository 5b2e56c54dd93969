//! The format of SLEP's parity. The files in `golden/slep-v1/` never change.

use super::{DECODE, HEAD, frames_of, golden, is_parity, payloads, sequence, stage, without};
use crate::support::{
    blocks::{check_value, multiply},
    pcap,
};

/// Each video with the flags that it was encoded with.
const VERSION_1: [(&str, &str); 2] =
    [("cavlc", "-k 8 -n 11"), ("cabac", "-k 8 -n 11 --depth 2 --slep-ratio 0.6")];

#[test]
fn parity_and_stand_ins_of_version_1_are_still_the_same() {
    for (name, flags) in VERSION_1 {
        let media = frames_of(&golden(&format!("{name}.h264")));
        let (encoded, _) = stage(&format!("encode --scheme slep {flags}"), &media);
        let [(_, sent), (_, expected)] =
            ["encoded", "decoded"].map(|step| pcap::read(&golden(&format!("{name}-{step}.pcap"))));
        assert!(payloads(&encoded) == payloads(&sent), "{name}");
        let (decoded, _) = stage(DECODE, &without(&sent, |number| number % 7 == 3));
        assert!(
            payloads(&decoded) == payloads(&expected) && decoded.len() == media.len(),
            "{name}"
        );
    }
}

/// Works out a parity packet from `docs/slep-format.md`, given the stand-ins.
#[test]
fn a_parity_packet_is_what_the_specification_says() {
    let media = frames_of(&golden("cavlc.h264"))[..3].to_vec();
    let (encoded, _) = stage("encode --scheme slep -k 3 -n 6", &media);
    let copy = |number| {
        let (decoded, _) = stage(DECODE, &without(&encoded, |lost| lost == number));
        decoded.iter().find(|(_, frame)| sequence(frame) == number).unwrap().1[HEAD..].to_vec()
    };
    let originals: Vec<u32> = payloads(&media).into_iter().map(check_value).collect();
    let coded = [0, 1, 2].map(|j| [&originals[j].to_be_bytes()[..], &copy(j)].concat());
    let digest = |checks: &[u32]| {
        let step = |sum: u32, check: &u32| (sum.rotate_left(5) ^ check).wrapping_mul(0x9e37_79b1);
        checks.iter().fold(0, step).to_be_bytes()
    };
    let parity = &encoded.iter().find(|(_, frame)| is_parity(frame)).unwrap().1[HEAD..];
    assert_eq!((parity[16], &parity[36..40]), (129, &digest(&originals)[..]));
    assert_eq!(parity[42..46], digest(&coded.each_ref().map(|own| check_value(own))));

    let longest = payloads(&media).iter().map(|packet| packet.len()).max().unwrap();
    assert_eq!(parity[46..49], [14, 0, (longest / 2) as u8]);
    // Set 0 is for 11 by 9 macroblocks. Of the flags, it has direct inference and deblocking control.
    assert_eq!(parity[49..52], [0, 10, 8]);
    assert_eq!(parity[59..61], [0, 0b0010_0100]);

    let mut sum = vec![0; 6 + coded.iter().map(Vec::len).max().unwrap()];
    for (own, j) in coded.iter().zip(0..) {
        let column = [&(own.len() as u16).to_be_bytes()[..], &check_value(own).to_be_bytes(), own];
        let factor = (1..=255).find(|&x| multiply(x, 255 ^ j) == 1).unwrap();
        sum.iter_mut().zip(column.concat()).for_each(|(sum, byte)| *sum ^= multiply(byte, factor));
    }
    assert_eq!(parity[61 + 3 * 2..parity.len() - 4], sum);
}
