//! Real XDP on veth: a decoder's joins, as a Linux bridge that snoops and queries sees them.
//!
//! ```text
//! headend ─ encoder ─ querier ─ decoder ─ viewer
//! ```

use std::{thread::sleep, time::Duration};

use fecwire::os::netlink::Cable;

use crate::support::{
    frames::Shape,
    have_program,
    rig::{Rig, eventually, shell},
    stream::Stream,
};

/// Each flow's group, and the group of its first layer.
const GROUPS: [(&str, &str); 3] = [
    ("239.1.1.1:5000", "239.2.1.1"),
    ("232.1.1.1:5000", "232.2.1.1"),
    ("[ff3e::1]:5000", "ff3e::1:1"),
];

/// It asks every half second, and forgets a group that has not been reported for 1.5 s.
const QUERIER: &str = "mcast_snooping 1 mcast_query_interval 50 mcast_startup_query_interval 50 \
    mcast_query_response_interval 30 mcast_membership_interval 150 mcast_last_member_interval 10";

/// `querier` runs shell commands where the ports `in` and `out` are to be bridged.
pub fn assert_joins_last(
    rig: &Rig,
    querier: &mut dyn FnMut(&str) -> String,
    [igmp, mld]: [u8; 2],
    vlans: &[(u16, u16)],
) {
    querier(&format!(
        "ip link add switch type bridge {QUERIER} mcast_igmp_version {igmp} mcast_mld_version {mld}
         for port in in out; do ip link set $port master switch; done
         bridge link set dev out mcast_router 0
         ip address add 10.77.0.254/24 dev switch; ip address add fe80::1/64 dev switch nodad
         ip link set switch up type bridge mcast_querier 1 mcast_query_use_ifaddr 1"
    ));
    // With this, as on most servers, the decoder's own kernel would drop the queries.
    shell(&rig.boxes[2], "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter");
    let flows: String = GROUPS.iter().map(|(flow, _)| format!(" --flow {flow}")).collect();
    let _encoder = rig.fecwire(0, &format!("encode{flows} --layers 2,2"));
    let decoder = rig.fecwire(2, &format!("decode{flows} --layers 2,2"));
    for (flow, _) in GROUPS {
        let group = flow.rsplit_once(':').unwrap().0.trim_matches(['[', ']']);
        querier(&format!("bridge mdb add dev switch port out grp {group} permanent"));
    }
    let mut joined = || {
        let table = querier("bridge mdb show");
        GROUPS.map(|(_, layer)| table.contains(&format!("port out grp {layer} ")))
    };

    // A decoder of plain MPEG-TS always takes the first layer.
    let shape = |flow| Shape { vlans: vlans.into(), ..Shape::to(flow) };
    let streams = GROUPS.map(|(flow, _)| Stream::plain(shape(flow)).send(1000).timed());
    let sender = rig.raw_sender();
    for index in 0..1000 {
        for stream in &streams {
            sender.send(&stream[index].1).unwrap();
        }
        sleep(Duration::from_millis(4));
        if index >= 200 && index % 100 == 0 {
            assert_eq!(joined(), [true; 3], "after {index} packets");
        }
    }
    let report = decoder.stop();
    for flow in report["flows"].as_array().unwrap() {
        assert!(flow["parity"].as_u64() >= Some(40), "{flow}");
    }
    eventually("the groups are left", || joined() == [false; 3]);
}

fn joins_outlive_the_queriers_memory(igmp: u8, mld: u8) {
    if let Some(rig) = Rig::new(3, Cable::default()).filter(|_| have_program("bridge")) {
        assert_joins_last(&rig, &mut |script| shell(&rig.boxes[1], script), [igmp, mld], &[]);
    }
}

#[test]
fn joins_last_under_igmp_3_and_mld_2() {
    joins_outlive_the_queriers_memory(3, 2);
}

#[test]
fn joins_last_under_igmp_2_and_mld_1() {
    joins_outlive_the_queriers_memory(2, 1);
}
