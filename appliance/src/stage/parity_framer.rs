//! Puts parity packets in frames that go where their media goes.

use fecwire_codec::{ParityPacket, Scheme};

use super::Egress;
use crate::{
    flow::Profile,
    frame::{FlowKey, Head, Link, Priority},
};

pub(super) struct ParityFramer {
    link: Link,
    sent: u16,
    /// Room for the media's headers, with a layer's group in place of the media's.
    regrouped: Vec<u8>,
}

impl ParityFramer {
    pub fn new(link: Link) -> Self {
        Self { link, sent: 0, regrouped: Vec::new() }
    }

    pub fn send(
        &mut self,
        key: &FlowKey,
        profile: &Profile,
        parity: ParityPacket,
        out: &mut dyn Egress,
    ) {
        let mut model = parity.media_head();
        let Ok(head) = Head::parse(self.link, model) else { return };
        if let Some((layers, layer)) =
            profile.layers.as_ref().and_then(|l| Some((l, l.of_index(parity.index())?)))
        {
            model.clone_into(&mut self.regrouped);
            head.regroup(self.link, &mut self.regrouped, layers.group(key.destination, layer));
            model = &self.regrouped;
        }
        let is_row = profile.scheme == Scheme::St2022_1 && parity.index() == 1;
        let port = if is_row { profile.parity_port.for_rows() } else { profile.parity_port };
        self.sent = self.sent.wrapping_add(1);
        // Parity gets IPv4 identifications far from the media's. If the path fragments both, their
        // fragments then cannot be mixed up.
        let port = port.of(key.port);
        let id_step = 0x4000 | self.sent & 0x3fff;
        out.send(head.size() + parity.size(), Priority::Parity, &mut |frame| {
            parity.write(&mut frame[head.size()..]);
            head.wrap(model, port, id_step, frame);
        });
    }
}
