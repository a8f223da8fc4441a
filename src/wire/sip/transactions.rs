//! Runs the transactions of RFC 3261 §17, which retransmit requests and absorb retransmissions.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use sipx_sip::{
    ClientTransaction, Output, Reliability, ServerTransaction, Timer, Timers, TransactionKey,
    TuEvent,
};

use super::Message;
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TransactionId(u64);

/// What has come of one of our requests.
pub(crate) enum Outcome {
    Response(Box<Message>),
    TimedOut,
    Disconnected,
}

enum Machine {
    Client(ClientTransaction),
    Server(ServerTransaction),
}

struct Transaction {
    machine: Machine,
    key: TransactionKey,
    route: Route,
    timers: Vec<(Timer, Time)>,
}

impl Transaction {
    fn due(&self) -> Option<Time> {
        self.timers.iter().map(|&(_, due)| due).min()
    }
}

#[derive(Default)]
pub(crate) struct Transactions {
    all: BTreeMap<TransactionId, Transaction>,
    clients: HashMap<TransactionKey, TransactionId>,
    servers: HashMap<TransactionKey, TransactionId>,
    schedule: BTreeSet<(Time, TransactionId)>,
    count: u64,
    pub transmits: VecDeque<(Route, Message)>,
    /// Each comes with its request's Call-ID.
    pub outcomes: VecDeque<(TransactionId, String, Outcome)>,
}

fn reliability(route: Route) -> Reliability {
    match route.port {
        Port::Sip(SipTransport::Udp) => Reliability::Unreliable,
        _ => Reliability::Reliable,
    }
}

impl Transactions {
    /// How many requests of others are remembered.
    pub fn server_count(&self) -> usize {
        self.servers.len()
    }

    /// Sends a request until it is answered. `None` if it is no request with a Via.
    pub fn send(&mut self, now: Time, route: Route, request: Message) -> Option<TransactionId> {
        let sipx_sip::Message::Request(request) = request.sealed().0 else { return None };
        let key = TransactionKey::from_sent_request(&request)?;
        let (machine, outputs) =
            ClientTransaction::new(request, reliability(route), Timers::default());
        let id = self.insert(Machine::Client(machine), key.clone(), route);
        self.clients.insert(key, id);
        self.apply(now, id, outputs);
        Some(id)
    }

    /// Remembers a request that has come, so that it is handled only once. Responses go along `route`.
    pub fn open(&mut self, now: Time, route: Route, request: &Message) -> Option<TransactionId> {
        let request = request.0.as_request()?;
        let key = TransactionKey::from_request(request)?;
        let (machine, outputs) =
            ServerTransaction::new(request.clone(), reliability(route), Timers::default());
        let id = self.insert(Machine::Server(machine), key.clone(), route);
        self.servers.insert(key, id);
        self.apply(now, id, outputs);
        Some(id)
    }

    pub fn respond(&mut self, now: Time, id: TransactionId, response: Message) {
        if let Some(Transaction { machine: Machine::Server(server), .. }) = self.all.get_mut(&id)
            && let sipx_sip::Message::Response(response) = response.sealed().0
        {
            let outputs = server.on_tu_response(response);
            self.apply(now, id, outputs);
        }
    }

    /// Returns whether a transaction has taken the message: a response, a repeated request, or the
    /// ACK of a refusal.
    pub fn absorb(&mut self, now: Time, message: &Message) -> bool {
        let id = match &message.0 {
            sipx_sip::Message::Request(it) => {
                TransactionKey::from_request(it).and_then(|key| self.servers.get(&key))
            }
            sipx_sip::Message::Response(it) => {
                TransactionKey::from_response(it).and_then(|key| self.clients.get(&key))
            }
        };
        let Some(&id) = id else { return false };
        let outputs = match (self.all.get_mut(&id).map(|it| &mut it.machine), &message.0) {
            (Some(Machine::Server(server)), sipx_sip::Message::Request(it)) => {
                server.on_request(it)
            }
            (Some(Machine::Client(client)), sipx_sip::Message::Response(it)) => {
                client.on_response(it.clone())
            }
            _ => return false,
        };
        let is_for_dialog = |output: &Output| matches!(output, Output::ToTu(event) if matches!(**event, TuEvent::Ack(_)));
        let is_absorbed = !outputs.iter().any(is_for_dialog);
        self.apply(now, id, outputs);
        is_absorbed
    }

    /// Fails the requests that wait for a response on this connection.
    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        let on_route = self.all.iter().filter(|(_, transaction)| transaction.route == route);
        for id in Vec::from_iter(on_route.map(|(&id, _)| id)) {
            if let Some(Transaction { machine: Machine::Client(client), .. }) =
                self.all.get_mut(&id)
                && is_waiting(client)
            {
                let outputs = client.on_transport_error();
                self.apply(now, id, outputs);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(&(due, id)) = self.schedule.first().filter(|(due, _)| *due <= now) {
            self.schedule.remove(&(due, id));
            let Some(transaction) = self.all.get_mut(&id) else { continue };
            let Some((timer, _)) = transaction.timers.extract_if(.., |(_, at)| *at == due).next()
            else {
                continue;
            };
            let outputs = match &mut transaction.machine {
                Machine::Client(client) => client.on_timer(timer),
                Machine::Server(server) => server.on_timer(timer),
            };
            self.apply(now, id, outputs);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.schedule.first().map(|&(due, _)| due)
    }

    pub fn abandon(&mut self, id: TransactionId) {
        let Some(transaction) = self.all.remove(&id) else { return };
        transaction.due().map(|due| self.schedule.remove(&(due, id)));
        match transaction.machine {
            Machine::Client(_) => self.clients.remove(&transaction.key),
            Machine::Server(_) => self.servers.remove(&transaction.key),
        };
    }

    fn insert(&mut self, machine: Machine, key: TransactionKey, route: Route) -> TransactionId {
        self.count += 1;
        let id = TransactionId(self.count);
        self.all.insert(id, Transaction { machine, key, route, timers: Vec::new() });
        id
    }

    fn apply(&mut self, now: Time, id: TransactionId, outputs: Vec<Output>) {
        let Some(transaction) = self.all.get_mut(&id) else { return };
        transaction.due().map(|due| self.schedule.remove(&(due, id)));
        let mut is_over = false;
        for output in outputs {
            match output {
                Output::Send(message) => {
                    self.transmits.push_back((transaction.route, Message(*message)))
                }
                Output::SetTimer { timer, after } => {
                    transaction.timers.retain(|&(other, _)| other != timer);
                    transaction.timers.push((timer, now + after));
                }
                Output::ClearTimer(timer) => {
                    transaction.timers.retain(|&(other, _)| other != timer)
                }
                Output::ToTu(event) => {
                    if let (Machine::Client(client), Some(outcome)) =
                        (&transaction.machine, outcome_of(*event))
                    {
                        let call_id = client.request().headers.value(&sipx_sip::HeaderName::CallId);
                        self.outcomes.push_back((
                            id,
                            super::text(&call_id.unwrap_or_default()),
                            outcome,
                        ));
                    }
                }
                Output::Terminated(_) => is_over = true,
                _ => {}
            }
        }
        self.schedule.extend(transaction.due().map(|due| (due, id)));
        if is_over {
            self.abandon(id);
        }
    }
}

fn is_waiting(client: &ClientTransaction) -> bool {
    use sipx_sip::transaction::ClientState::{Calling, Proceeding, Trying};
    matches!(client.state(), Calling | Trying | Proceeding)
}

fn outcome_of(event: TuEvent) -> Option<Outcome> {
    match event {
        TuEvent::Response(response) => {
            Some(Outcome::Response(Message(sipx_sip::Message::Response(*response)).into()))
        }
        TuEvent::Timeout => Some(Outcome::TimedOut),
        TuEvent::TransportError => Some(Outcome::Disconnected),
        _ => None,
    }
}
