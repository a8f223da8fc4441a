//! Pairs a capture's directions into calls: by SIP where there is any, and else by their addresses.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::Duration;

use super::dialogs::{Dialog, Party};
use super::direction::Direction;
use super::survey::Survey;

/// A direction's partner is looked for among those that began nearest to it.
const MAX_NEIGHBOURS: usize = 4;

pub(crate) struct Call<'a> {
    /// Counting from 1, in the order in which the calls began.
    pub number: usize,
    pub dialog: Option<&'a Dialog>,
    /// The caller's is first, or without SIP the one that began. A call that failed has none, and
    /// one through a relay may have four.
    pub directions: Vec<Direction<'a>>,
}

impl<'a> Call<'a> {
    pub fn all(survey: &'a Survey) -> Vec<Self> {
        let of_dialog = |dialog| Self { number: 0, dialog: Some(dialog), directions: Vec::new() };
        let mut calls = Vec::from_iter(survey.dialogs().iter().map(of_dialog));
        let mut unpaired = Vec::new();
        for direction in Direction::all(survey, &survey.numbered_streams()) {
            match direction.sender() {
                Some(sender) => calls[sender.dialog].directions.push(direction),
                None => unpaired.push(direction),
            }
        }
        for call in &mut calls {
            let is_callees =
                |it: &Direction<'_>| it.sender().is_some_and(|it| it.party == Party::Callee);
            call.directions.sort_by_key(is_callees);
        }

        let path = |it: &Direction<'_>| it.from().zip(it.to());
        let hosts = |it: &Direction<'_>| path(it).map(|(from, to)| (from.ip(), to.ip()));
        let to_group = |it: &Direction<'_>| hosts(it).filter(|(_, to)| to.is_multicast());
        let mut pairs = pair(&mut unpaired, path, |it| path(it).map(|(from, to)| (to, from)));
        // Some ends send from another port than they listen on.
        pairs.extend(pair(&mut unpaired, hosts, |it| hosts(it).map(|(from, to)| (to, from))));
        // What is sent to a group is answered by unicast.
        pairs.extend(pair(&mut unpaired, |it| Some(to_group(it)?.0), |it| Some(it.to()?.ip())));
        let without_address = |it: &Direction<'_>| it.from().is_none().then_some(());
        pairs.extend(pair(&mut unpaired, without_address, without_address));

        let groups = pairs.into_iter().chain(unpaired.into_iter().map(|alone| vec![alone]));
        calls.extend(groups.map(|directions| Self { number: 0, dialog: None, directions }));
        calls.sort_by_key(|call| (call.start(), call.directions.first().map(|it| it.streams[0].0)));
        calls.iter_mut().zip(1..).for_each(|(call, number)| call.number = number);
        calls
    }

    /// When its first INVITE or its first packet was captured.
    pub fn start(&self) -> Duration {
        let starts = self.directions.iter().map(Direction::start);
        starts.chain(self.dialog.map(|dialog| dialog.began)).min().unwrap_or_default()
    }

    pub fn end(&self) -> Duration {
        let bye = self.dialog.and_then(|dialog| dialog.ended).map(|(_, time)| time);
        self.directions.iter().map(|it| it.end).chain(bye).fold(self.start(), Duration::max)
    }

    /// From one end to the other and back: the sum of the ways from the capture point to each end,
    /// or else what an end has reported.
    pub fn round_trip(&self) -> Option<Duration> {
        let reports = || self.directions.iter().map(|direction| direction.reported.as_ref());
        let measured = reports().map(|reports| reports?.round_trip).sum::<Option<Duration>>();
        let reported = || reports().find_map(|reports| reports?.extended?.round_trip);
        measured.filter(|_| self.directions.len() == 2).or_else(reported)
    }

    /// The direction that takes this one's sound to the relay that sends it.
    pub(super) fn leg_before(&self, direction: &Direction<'_>) -> Option<&Direction<'a>> {
        let relay = direction.from()?.ip();
        let sender = direction.sender()?;
        self.directions.iter().find(|other| {
            other.sender() == Some(sender)
                && other.to().is_some_and(|to| to.ip() == relay)
                && other.from().is_some_and(|from| from.ip() != relay)
        })
    }

    /// Names a direction's sender and its receiver. The names are unchecked text.
    pub fn ends_of(&self, direction: &Direction<'_>) -> [String; 2] {
        let Some((from, to)) = direction.from().zip(direction.to()) else {
            let receiver = direction.to().map_or("its receiver".into(), |to| to.to_string());
            return [format!("SSRC {}", direction.first().id.ssrc), receiver];
        };
        // Through a relay, one party has several addresses.
        match self.dialog.zip(direction.sender()).filter(|_| self.directions.len() <= 2) {
            Some((dialog, sender)) => [(sender.party, from), (sender.party.other(), to)]
                .map(|(party, address)| with_host(dialog.address_of(party), address.ip())),
            None => [from.to_string(), to.to_string()],
        }
    }
}

fn with_host(uri: &str, host: IpAddr) -> String {
    if uri.ends_with(&format!("@{host}")) { uri.into() } else { format!("{uri} at {host}") }
}

/// Takes out the pairs in which one direction has the `key` that the other `wants`. Each must be
/// the only such direction that runs at the same time.
fn pair<'a, K: Hash + Eq>(
    unpaired: &mut Vec<Direction<'a>>,
    key: impl Fn(&Direction<'a>) -> Option<K>,
    wants: impl Fn(&Direction<'a>) -> Option<K>,
) -> Vec<Vec<Direction<'a>>> {
    let mut by_key = HashMap::<K, Vec<usize>>::new();
    for (index, direction) in unpaired.iter().enumerate() {
        key(direction).into_iter().for_each(|key| by_key.entry(key).or_default().push(index));
    }
    let partner_of = |index: usize| {
        let direction = &unpaired[index];
        let candidates = by_key.get(&wants(direction)?)?;
        let middle = candidates.partition_point(|&other| other < index);
        let near = candidates
            .iter()
            .skip(middle.saturating_sub(MAX_NEIGHBOURS))
            .take(2 * MAX_NEIGHBOURS + 1);
        let mut fitting =
            near.filter(|&&other| other != index && are_opposite(direction, &unpaired[other]));
        fitting.next().copied().filter(|_| fitting.next().is_none())
    };
    let partners = Vec::from_iter((0..unpaired.len()).map(partner_of));
    let mut suitors = vec![0; partners.len()];
    partners.iter().flatten().for_each(|&partner| suitors[partner] += 1);

    let mut left = Vec::from_iter(unpaired.drain(..).map(Some));
    let mut pairs = Vec::new();
    for (index, partner) in partners.into_iter().enumerate() {
        if let Some(partner) = partner.filter(|&partner| suitors[partner] == 1)
            && left[index].is_some()
            && left[partner].is_some()
        {
            let in_order = [index.min(partner), index.max(partner)];
            pairs.push(in_order.into_iter().filter_map(|index| left[index].take()).collect());
        }
    }
    unpaired.extend(left.into_iter().flatten());
    pairs
}

fn are_opposite(one: &Direction<'_>, other: &Direction<'_>) -> bool {
    let is_apart = one.from() != other.from() && one.to() != other.to();
    // Both ends of a call on one host may have one address.
    let is_looped = one.from() == one.to() || one.from().is_none();
    (is_apart || is_looped) && one.start() <= other.end && other.start() <= one.end
}
