//! TR 101 290 and RFC 4445 in a decoder's report, for each way in which a transport stream is sent.

use fecwire::{cli::stage_of, stats::TsQuality};

use crate::support::{
    MS, Timed, US,
    rig::FLOW,
    scenario::through,
    ts::{SSRC, cut, datagrams, in_rtp, merged, paced, packets, without},
};

fn measured(arrived: &Timed) -> Option<TsQuality> {
    let decoder = stage_of(&format!("decode {FLOW} --ts-checks")).unwrap();
    through(&decoder, arrived).1.details.values().next()?.before
}

fn errors(quality: TsQuality) -> [u64; 4] {
    let TsQuality { sync_losses, sync_byte_errors, continuity_errors, lost_packets, .. } = quality;
    [sync_losses, sync_byte_errors, continuity_errors, lost_packets]
}

#[test]
fn every_size_and_cut_is_clean_when_whole_and_shows_what_it_lost() {
    for size in [188, 192, 204] {
        let stream = packets(3000, size, 0.3);
        for bytes in [size, 7 * size, 500, 1001, 1328, 1460] {
            let plain = cut(&stream, bytes);
            for (payloads, is_rtp) in [(in_rtp(&plain, SSRC, 65_500), true), (plain, false)] {
                let case = format!("{size} cut at {bytes}, RTP {is_rtp}");
                let sent = paced(&payloads);
                let whole = measured(&sent).expect(&case);
                assert_eq!((errors(whole), whole.packet_size), ([0; 4], size), "{case}");

                let is_lost = |index: usize| index % 50 == 25 && index < 330;
                let lossy = measured(&without(&sent, is_lost)).unwrap();
                let slips = if bytes % size == 0 { 0 } else { 7 };
                assert_eq!(
                    (lossy.sync_losses, lossy.sync_byte_errors),
                    (slips, 2 * slips),
                    "{case}"
                );
                // A counter misses the packets, other than null, whose header was in a lost datagram.
                let has_lost_header = |&(index, packet): &(usize, &Vec<u8>)| {
                    let sync = if size == 192 { 4 } else { 0 };
                    let header = [0, 3].map(|at| (index * size + sync + at) / bytes);
                    packet[sync + 1] == 1 && header.into_iter().any(is_lost)
                };
                let by_counters = stream.iter().enumerate().filter(has_lost_header).count() as u64;
                let by_numbers = (7.0 * bytes as f64 / size as f64).round() as u64;
                let expected = if is_rtp { by_numbers } else { by_counters };
                assert_eq!(lossy.lost_packets, expected, "{case}");
                assert!((1..=14).contains(&lossy.continuity_errors), "{case}");
            }
        }
    }
}

#[test]
fn what_is_no_transport_stream_is_not_measured() {
    let behind_a_header = datagrams(200).into_iter().map(|body| [vec![1; 16], body].concat());
    // Some of these start with a sync byte by chance.
    let noise = cut(&packets(2000, 204, 0.0), 204).into_iter().map(|bytes| bytes[12..].to_vec());
    for payloads in [Vec::from_iter(behind_a_header), in_rtp(&Vec::from_iter(noise), SSRC, 0)] {
        assert_eq!(measured(&paced(&payloads)), None);
    }
}

#[test]
fn a_packet_with_the_error_flag_is_counted_as_that_alone() {
    let mut stream = packets(2100, 188, 0.0);
    for packet in stream.iter_mut().skip(50).step_by(100) {
        packet[1..4].copy_from_slice(&[0x81, 1, 0x15]);
    }
    let quality = measured(&paced(&cut(&stream, 1316))).unwrap();
    assert_eq!((errors(quality), quality.transport_errors), ([0; 4], 21));
}

#[test]
fn copies_resends_and_other_datagrams_are_no_errors() {
    let rtp = paced(&in_rtp(&datagrams(500), SSRC, 0));
    let resends = paced(&in_rtp(&datagrams(500), SSRC + 1, 0));
    let later =
        |frames: &Timed, by| Vec::from_iter(frames.iter().map(|(t, f)| (t + by, f.clone())));
    for plain in [datagrams(500), cut(&packets(3000, 188, 0.0), 1472)].map(|own| paced(&own)) {
        assert_eq!(errors(measured(&merged(later(&plain, 10 * US), plain)).unwrap()), [0; 4]);
    }
    let rtcp = paced(&vec![[&[0x80, 200, 0, 6][..], &[7; 24]].concat(); 500]);
    for extra in [later(&rtp, 10 * US), later(&rtp, 30 * MS), later(&resends, 30 * MS), rtcp] {
        assert_eq!(errors(measured(&merged(rtp.clone(), extra)).unwrap()), [0; 4]);
    }
}

#[test]
fn the_loss_rate_counts_by_rtp_numbers_if_they_advance() {
    // A continuity counter alone would miss most of a gap of nine datagrams.
    let rtp = in_rtp(&datagrams(2500), SSRC, 64_500);
    let quality = measured(&without(&paced(&rtp), |index| (1200..1209).contains(&index))).unwrap();
    assert_eq!((quality.lost_packets, quality.max_media_loss_rate), (63, Some(63.0)));

    // RFC 4445 counts a packet that comes out of order, though it is not lost.
    let mut swapped = rtp.clone();
    swapped.swap(1200, 1201);
    let quality = measured(&paced(&swapped)).unwrap();
    assert_eq!((quality.lost_packets, quality.max_media_loss_rate), (0, Some(7.0)));

    let stuck = rtp.iter().map(|packet| [&rtp[0][..4], &packet[4..]].concat());
    let quality = measured(&without(&paced(&Vec::from_iter(stuck)), |index| index == 700)).unwrap();
    assert_eq!(quality.lost_packets, 7);
}

#[test]
fn an_outage_is_loss_and_a_restart_is_not() {
    let bodies = datagrams(7000);
    let sent = paced(&in_rtp(&bodies, SSRC, 64_000));
    let is_lost = |index: usize| (1500..6000).contains(&index);
    let outage = measured(&without(&sent, is_lost)).unwrap();
    assert_eq!(outage.lost_packets, 7 * 4500);
    for (ssrc, first) in [(SSRC + 1, 64_000), (SSRC, 20_000), (SSRC, 59_000)] {
        let second = paced(&in_rtp(&bodies, ssrc, first));
        let restart = measured(&[&sent[..1500], &second[6000..]].concat()).unwrap();
        assert_eq!(restart.lost_packets, 0, "{ssrc} from {first}");
    }
}

#[test]
fn the_delay_factor_is_the_length_of_a_burst_and_absent_until_measured() {
    let sent = paced(&datagrams(3500));
    for burst in [1, 20] {
        let bursty = sent.iter().enumerate().map(|(n, f)| (sent[n / burst * burst].0, f.1.clone()));
        assert_eq!(measured(&bursty.collect()).unwrap().delay_factor_ms, Some(burst as f64));
    }
    let short = measured(&sent[..900].to_vec()).unwrap();
    assert_eq!((short.delay_factor_ms, short.max_delay_factor_ms), (None, None));
}

#[test]
fn the_delay_factor_keeps_its_rate_through_an_outage() {
    let plain = datagrams(9000);
    for sent in [paced(&in_rtp(&plain, SSRC, 0)), paced(&plain)] {
        for (start, length) in [(1020, 900), (1700, 640), (2500, 4000), (1100, 100), (200, 900)] {
            let quality =
                measured(&without(&sent, |n| (start..start + length).contains(&n))).unwrap();
            let ratio = quality.max_delay_factor_ms.unwrap() / length as f64;
            assert!((0.97..1.03).contains(&ratio), "{length} from {start}: {quality:?}");
            assert!(quality.delay_factor_ms < Some(3.0), "{length} from {start}: {quality:?}");
        }
    }
}
