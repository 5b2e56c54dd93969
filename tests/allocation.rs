//! Once flows have warmed up, their packets allocate nothing.

use fecwire::{driver::sim::Wire, flow::Impairment, frame::Link, tools::lab::stages};
use fecwire_codec::{Output, Repair};

use crate::support::{Timed, frames::Shape, scenario::code, stream::Stream};

#[test]
fn steady_traffic_allocates_nothing() {
    // With how many allocations the last 40,000 packets may make: as many as they do today.
    for (output, allowed) in [(Output::Ordered, 20), (Output::Paced, 6), (Output::Immediate, 20)] {
        let plain = Stream::plain(Shape::to("239.1.1.2:5000")).send(30_000);
        let mut frames: Timed =
            [Stream::usual(30_000), plain].iter().flat_map(Stream::timed).collect();
        frames.sort_by_key(|frame| frame.0);
        let path = Impairment { loss: 0.1, ..Impairment::default() };
        let flows = ["multicast".parse().unwrap()];
        let stages = stages(&flows, code(40, 54), path, Repair::default().output(output));
        let (mut wire, mut left) = (Wire::new(Link::Ethernet, &stages), 0);
        // Lists still grow when chance sets a record, so look for one quiet stretch of 4,000.
        let allocations: Vec<u64> = frames
            .chunks(4000)
            .map(|frames| {
                let push =
                    |(time, frame): &(u64, Vec<u8>)| wire.push(*time, frame, &mut |_, _| left += 1);
                allocation_counter::measure(|| frames.iter().for_each(push)).count_total
            })
            .collect();
        assert!(allocations[0] > 0 && left > 58_000);
        assert!(allocations.contains(&0), "{output:?}: {allocations:?}");
        assert!(allocations[5..].iter().sum::<u64>() <= allowed, "{output:?}: {allocations:?}");
    }
}
