//! A row of network namespaces: a headend, some boxes, and a viewer.
//!
//! ```text
//! headend:eth ── in:box:out ── … ── in:box:out ── eth:viewer
//! ```

use std::{
    io,
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::{Domain, Socket, Type};

use super::traffic::HEADEND;
use crate::{
    driver::xdp::{LiveBox, XdpOptions},
    os::{netlink::Cable, netns::Namespace},
    stage::StageConfig,
};

pub const VIEWER: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);

pub struct Testbed {
    pub headend: Namespace,
    pub boxes: Vec<Namespace>,
    pub viewer: Namespace,
}

impl Testbed {
    pub fn new(boxes: usize, cable: Cable) -> io::Result<Self> {
        let headend = Namespace::new()?;
        let viewer = Namespace::new()?;
        let boxes = (0..boxes).map(|_| Namespace::new()).collect::<io::Result<Vec<_>>>()?;
        let outs = [(&headend, "eth")].into_iter().chain(boxes.iter().map(|b| (b, "out")));
        let ins = boxes.iter().map(|b| (b, "in")).chain([(&viewer, "eth")]);
        for ((left, name), (right, peer)) in outs.zip(ins) {
            left.connect(name, right, peer, cable)?;
        }
        headend.add_address("eth", HEADEND)?;
        viewer.add_address("eth", VIEWER)?;
        Ok(Self { headend, boxes, viewer })
    }

    /// Runs a stage in each box, as threads of this process.
    pub fn start(&self, stages: &[StageConfig]) -> Result<Vec<LiveBox>> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let start = |(index, (namespace, config)): (usize, (&Namespace, &StageConfig))| {
            let cores = cores.iter().cycle().skip(index).take(1).map(|core| core.id).collect();
            let options =
                XdpOptions { from: "in".into(), to: "out".into(), cores, ..XdpOptions::default() };
            namespace.run(|| LiveBox::start(config, &options))
        };
        self.boxes.iter().zip(stages).enumerate().map(start).collect()
    }

    /// An ordinary socket in the headend.
    pub fn sender(&self) -> io::Result<UdpSocket> {
        self.headend.run(|| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_multicast_if_v4(&HEADEND)?;
            socket.bind(&SocketAddrV4::new(HEADEND, 0).into())?;
            Ok(socket.into())
        })
    }

    /// An ordinary socket in the viewer, which joins `address` if that is a group.
    pub fn receiver(&self, address: SocketAddrV4) -> io::Result<UdpSocket> {
        self.viewer.run(|| {
            let socket = UdpSocket::bind(address)?;
            setsockopt(&socket, RcvBufForce, &(64 << 20))?;
            if address.ip().is_multicast() {
                socket.join_multicast_v4(address.ip(), &VIEWER)?;
            }
            Ok(socket)
        })
    }
}
