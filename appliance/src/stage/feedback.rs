//! How a decoded flow gets more parity than comes by itself: by requests, by queries, or by joining
//! layers.

use fecwire_codec::{Decoder, Shortfall};

use super::decoded_flow::DecodeResources;
use crate::{
    Nanos,
    flow::Profile,
    frame::FlowKey,
    layers::LayerSubscription,
    repair::{AnswerMode, ArrivedAnswer, FetchContext, Fetcher, PathFigures, Presence, Requester},
    stats::{FlowCounters, LossMeter},
};

#[derive(Default)]
pub(super) struct LossFeedback {
    meter: LossMeter,
    /// The requester is for a server that answers to the group, and the fetcher for all others.
    requester: Requester,
    fetcher: Fetcher,
    presence: Presence,
    subscription: LayerSubscription,
    /// The blocks that were short at the last check.
    shortfalls: Vec<Shortfall>,
    /// Parity that has come by unicast, and is still to be given to the decoder.
    fetched: Vec<Vec<u8>>,
    /// The headers of the last parity frame. Parity that comes by unicast has none of its own.
    head: Vec<u8>,
    /// At a peer, how many neighbours watch the flow.
    neighbours: Option<usize>,
}

impl LossFeedback {
    pub fn subscription(&self) -> &LayerSubscription {
        &self.subscription
    }

    pub fn subscription_mut(&mut self) -> &mut LayerSubscription {
        &mut self.subscription
    }

    pub fn neighbours(&self) -> Option<usize> {
        self.neighbours
    }

    pub fn is_quiet(&self, now: Nanos) -> bool {
        self.meter.is_quiet(now)
    }

    pub fn counters(&self) -> FlowCounters {
        let fetched = self.fetcher.counts();
        FlowCounters {
            requests: self.requester.requests() + fetched.queries,
            taken_from_peers: fetched.from_peers,
            taken_from_server: fetched.from_server,
            rejected_repairs: fetched.rejected,
            ..FlowCounters::default()
        }
    }

    #[inline]
    pub fn note_parity_head(&mut self, head: &[u8]) {
        head.clone_into(&mut self.head);
    }

    /// The parity that has been fetched, if there is any, and the headers to give it.
    pub fn take_fetched(&mut self) -> Option<(Vec<Vec<u8>>, Vec<u8>)> {
        (!self.fetched.is_empty()).then(|| (std::mem::take(&mut self.fetched), self.head.clone()))
    }

    /// Tells the server that the flow is no longer watched here.
    pub fn leave(&mut self, now: Nanos, resources: &mut DecodeResources) {
        if let Some(client) = &mut resources.client {
            self.presence.leave(now, client);
        }
    }

    pub fn answer(
        &mut self,
        now: Nanos,
        arrived: &ArrivedAnswer,
        decoder: &mut Decoder,
        resources: &mut DecodeResources,
    ) {
        let DecodeResources { client: Some(client), pool, outbox, meters, .. } = resources else {
            return;
        };
        let holder = decoder.holder();
        let counters = &mut meters.control;
        let parity = &mut self.fetched;
        let flow = &arrived.flow;
        self.fetcher.answer(
            arrived,
            &mut FetchContext { now, flow, client, holder, pool, outbox, counters, parity },
        );
    }

    /// Asks for parity and joins layers, as the flow's losses call for. Gives whether any block is
    /// short of parity.
    pub fn check(
        &mut self,
        now: Nanos,
        (flow, profile): (&FlowKey, &Profile),
        decoder: &mut Decoder,
        resources: &mut DecodeResources,
    ) -> bool {
        self.meter.update(now, &decoder.counters());
        self.shortfalls.clear();
        decoder.shortfalls(now, &mut |shortfall| self.shortfalls.push(shortfall));
        let mut expects = self.ask(now, (flow, profile), decoder, resources);
        if let Some((layers, strategy)) = profile.layers.as_ref().zip(profile.strategy.as_ref()) {
            let outbox = &mut resources.outbox;
            let mut choice = strategy.choose(layers, flow, &self.meter, decoder.is_plain(), outbox);
            self.shortfalls.iter().for_each(|shortfall| choice.consider(now, shortfall));
            self.subscription.want(choice.wanted(), flow, layers, outbox);
            expects |= layers.has_epochs();
        }
        decoder.expect_more_parity(expects);
        !self.shortfalls.is_empty()
    }

    /// Gives whether a server or a peer may still supply anything.
    fn ask(
        &mut self,
        now: Nanos,
        (flow, profile): (&FlowKey, &Profile),
        decoder: &mut Decoder,
        resources: &mut DecodeResources,
    ) -> bool {
        let DecodeResources { client: Some(client), pool, outbox, meters, .. } = resources else {
            return false;
        };
        let loss = self.meter.loss();
        let stream = decoder.parity_stream();
        let (for_group, for_unicast) = match client.offer().mode {
            AnswerMode::Group => (&self.shortfalls[..], &[][..]),
            _ => (&[][..], &self.shortfalls[..]),
        };
        for shortfall in for_group {
            self.requester.consider(now, shortfall, loss, client);
        }
        self.requester.finish_pass(now, client);
        let repair_spacing = (self.meter.interval() / profile.budget.max(1e-3)) as Nanos;
        let path = PathFigures {
            latency: profile.latency,
            loss,
            repair_spacing,
            is_plain: decoder.is_plain(),
        };
        let holder = decoder.holder();
        let counters = &mut meters.control;
        let parity = &mut self.fetched;
        let context =
            &mut FetchContext { now, flow, client, holder, pool, outbox, counters, parity };
        self.fetcher.pass(for_unicast, &path, context);
        self.presence.update(now, flow, stream, loss, client);
        self.neighbours =
            client.peer().map(|peer| stream.map_or(0, |own| peer.neighbours_known(own)));
        client.has_source(now, stream)
    }
}
