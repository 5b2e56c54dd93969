//! What a driver gives to a stage for each frame. The driver parses and routes the frame once, and
//! everything after that reads the result from here.

use crate::{
    Nanos,
    frame::{Datagram, FlowKey, Frame},
};

/// One of a box's two ports, as `--in` and `--out` name them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    In,
    Out,
}

/// The flow that a datagram belongs to. Parity has the key of the media that it protects.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub key: FlowKey,
    pub is_parity: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Descriptor<'a> {
    pub frame: Frame<'a>,
    /// The result of [`super::Selection::route`] for the frame.
    pub route: Option<Route>,
    pub arrived: Nanos,
    /// A driver with only one input, such as a capture file, says [`Port::In`].
    pub ingress: Port,
    /// The driver's number for the frame's buffer, by which it forwards the frame without a copy.
    pub buffer: usize,
}

impl<'a> Descriptor<'a> {
    /// The frame's datagram and its flow, if the frame holds a whole UDP datagram.
    #[inline]
    pub fn routed(&self) -> Option<(Datagram<'a>, &Route)> {
        self.frame.datagram().zip(self.route.as_ref())
    }
}
