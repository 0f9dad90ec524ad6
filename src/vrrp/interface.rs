//! The instances of one interface. Everything outside them is reached through [`Kernel`], so the
//! simulation runs this code too.

use std::io;
use std::net::IpAddr;

use log::{info, warn};

use super::machine::Heard;
use super::packet::Envelope;
use super::router::Router;
use super::screen::{Reject, is_meant_for};
use super::shared::Shared;
use super::symptoms::Symptom;
use super::wire::{Attachment, Outgoing};
use super::{Assignment, Command, Ending, Event, RouterId, Survey, Update};
use crate::model::Map;
use crate::model::config::Instance;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::Sender;
use crate::sys::clock::Moment;
use crate::sys::describe;
use crate::sys::ip::Family;
use crate::sys::netlink::Message;
use crate::sys::raw::Datagram;

pub trait Kernel {
    fn now(&self) -> Moment;
    /// Makes an rtnetlink request.
    fn execute(&mut self, request: &Message) -> io::Result<()>;
    /// Returns whether the sockets were closed.
    fn attach(&mut self, attachment: Option<Attachment>) -> bool;
    /// Opens whatever sockets the instance needs.
    fn listen(&mut self, spec: &Instance) -> io::Result<()>;
}

pub trait Transmitter: Kernel {
    /// A packet that fails is skipped, and the last error is returned.
    fn send<'a>(&mut self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()>;
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct VridEntry {
    vrid: u8,
    /// In `Interface::routers`.
    place: usize,
}

pub struct Interface {
    name: Option<String>,
    events: Sender<Event>,
    /// Sorted by id.
    routers: Vec<Router>,
    /// Sorted too.
    by_vrid: Vec<VridEntry>,
    by_address: Map<IpAddr, usize>,
    shared: Shared,
    /// Commands that the kernel has not caught up with yet.
    unanswered: u32,
    ending: bool,
    strays: u64,
    rejections: [Throttle; Reject::NAMES.len()],
    send_failures: Throttle,
    strangers: Throttle,
}

impl Interface {
    pub fn new(name: Option<String>, events: Sender<Event>) -> Interface {
        Interface {
            name,
            events,
            routers: Vec::new(),
            by_vrid: Vec::new(),
            by_address: Map::default(),
            shared: Shared::default(),
            unanswered: 0,
            ending: false,
            strays: 0,
            rejections: Default::default(),
            send_failures: Throttle::default(),
            strangers: Throttle::default(),
        }
    }

    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("any")
    }

    pub fn instance_count(&self) -> usize {
        self.routers.len()
    }

    pub fn has_ended(&self) -> bool {
        self.ending && self.has_caught_up()
    }

    /// Whether the kernel is as the commands so far would have it.
    fn has_caught_up(&self) -> bool {
        let is_handing_over = self.ending && self.routers.iter().any(Router::awaits_successor);
        !self.is_busy() && !is_handing_over
    }

    /// Whether `work` has more to do at once.
    pub fn is_busy(&self) -> bool {
        self.shared.holdings.is_busy()
    }

    /// Whether the coordinator has had no room for a report.
    pub fn has_unsent_reports(&self) -> bool {
        self.shared.reports_waiting
    }

    pub fn timers_are_due(&self, now: Moment) -> bool {
        now >= self.shared.next_timer
    }

    pub fn deadline(&self) -> Moment {
        self.shared.next_timer.min(self.shared.announcer.deadline())
    }

    pub fn receive(&mut self, datagram: &Datagram<'_>, now: Moment) {
        let Some(envelope) = Envelope::open(datagram) else { return };
        let Some(place) = self.addressee(&envelope) else {
            self.strays += 1;
            self.log_stranger(&envelope, now);
            return self.look_for_conflict(&envelope, now);
        };
        let router = &mut self.routers[place];
        if let Err(reject) = router.receive(&envelope, &mut self.shared, now)
            && let Some(more) = self.rejections[reject.index()].admit(now)
        {
            let (name, source) = (&router.job.spec.name, envelope.source);
            warn!("{name}: dropped an advert from {source}, because it has {reject}{more}");
            self.events.offer(|| Event::Rejected { id: router.job.id, source, reject });
        }
    }

    fn log_stranger(&mut self, envelope: &Envelope<'_>, now: Moment) {
        if self.routers.first().is_some_and(|router| router.job.spec.options.log_unknown_vrids)
            && let Some(vrid) = envelope.vrid()
            && let Some(more) = self.strangers.admit(now)
        {
            info!("{} advertises the unknown VRID {vrid} on {}{more}", envelope.source, self.name());
        }
    }

    /// The packet's VRID is none of ours, so its addresses should not be ours either.
    fn look_for_conflict(&mut self, envelope: &Envelope<'_>, now: Moment) {
        let (Some(vrid), Ok(advert)) = (envelope.vrid(), envelope.advert()) else { return };
        let (source, family) = (envelope.source, Family::of(envelope.source));
        let heard = Heard { source, priority: advert.priority, interval: advert.interval };
        for address in advert.addresses.chunks_exact(family.bytes()).filter_map(|bytes| family.read(bytes)) {
            if let Some(&place) = self.by_address.get(&address) {
                let router = &mut self.routers[place];
                router.see(Symptom::Conflict { source, vrid, address }, heard, &mut self.shared, now);
            }
        }
    }

    /// If no instance with the VRID expects this sender, the first one gets to explain why not.
    fn addressee(&self, envelope: &Envelope<'_>) -> Option<usize> {
        let (vrid, family) = (envelope.vrid()?, Family::of(envelope.source));
        let first = self.by_vrid.partition_point(|entry| entry.vrid < vrid);
        let same_vrid = self.by_vrid[first..].iter().take_while(|entry| entry.vrid == vrid);
        let spec = |place: usize| &self.routers[place].job.spec;
        let mut candidates = same_vrid.map(|entry| entry.place).filter(|&place| spec(place).family == family);
        candidates.clone().find(|&place| is_meant_for(spec(place), envelope)).or_else(|| candidates.next())
    }

    /// While `backlog` is set, adverts are still queued, so silence cannot be believed yet.
    pub fn fire_timers(&mut self, backlog: bool, kernel: &mut impl Transmitter, now: Moment) {
        self.shared.next_timer = Moment::NEVER;
        for place in 0..self.routers.len() {
            if self.routers[place].deadline() <= now {
                if self.routers[place].take_retry(now) {
                    self.assign(self.routers[place].job.clone(), kernel);
                }
                self.routers[place].on_timer(backlog, &mut self.shared, now);
            }
            self.shared.next_timer = self.shared.next_timer.min(self.routers[place].deadline());
        }
    }

    pub fn send_adverts(&mut self, kernel: &mut impl Transmitter, now: Moment) {
        if !std::mem::take(&mut self.shared.adverts_waiting) {
            return;
        }
        let sent = kernel.send(self.routers.iter().flat_map(Router::waiting_packets));
        for router in &mut self.routers {
            router.note_sending(&mut self.shared);
        }
        self.complain(sent, now);
    }

    fn complain(&mut self, sent: io::Result<()>, now: Moment) {
        if let Err(error) = sent
            && let Some(more) = self.send_failures.admit(now)
        {
            warn!("cannot send on {}: {}{more}", self.name(), describe(&error));
        }
    }

    /// One slice of kernel work and one batch of announcements, and then the reports.
    pub fn work(&mut self, kernel: &mut impl Transmitter) {
        for task in self.shared.holdings.work(kernel) {
            if let Some(place) = self.position(task.router) {
                self.routers[place].finished(task, &mut self.shared, kernel.now());
            }
        }
        if self.shared.announcer.deadline() != Moment::NEVER || self.shared.adverts_waiting {
            let now = kernel.now();
            self.send_adverts(kernel, now);
            let frames = self.shared.announcer.take_due(now);
            self.complain(kernel.send(frames.iter()), now);
        }
        if self.ending {
            self.shared.reports_waiting = false;
        }
        if self.shared.reports_waiting && self.events.has_room() {
            self.report(|router| router.report_waiting);
        }
        if self.unanswered > 0 && self.has_caught_up() && !self.shared.reports_waiting {
            let commands = std::mem::take(&mut self.unanswered);
            self.events.send(Event::Done { interface: self.name.clone(), commands });
        }
    }

    fn report(&mut self, chosen: fn(&Router) -> bool) {
        self.shared.reports_waiting = false;
        let reports = self.routers.iter_mut().filter(|router| chosen(router)).map(Router::take_report).collect();
        self.events.send(Event::Reports(reports));
    }

    fn position(&self, id: RouterId) -> Option<usize> {
        self.routers.binary_search_by_key(&id, |router| router.job.id).ok()
    }

    pub fn obey(&mut self, command: Command, kernel: &mut impl Transmitter) {
        let now = kernel.now();
        match command {
            Command::Update(update) => self.update(update, kernel, now),
            Command::Disturbed { routers, lost } => {
                for id in routers {
                    if let Some(place) = self.position(id) {
                        self.routers[place].disturbed(&lost, &mut self.shared, now);
                    }
                }
            }
            Command::Survey { clear } => {
                let routers = self.routers.iter_mut().map(|router| (router.job.id, router.traffic(clear))).collect();
                self.events.send(Event::Surveyed(Survey {
                    interface: self.name.clone(),
                    strays: self.strays,
                    routers,
                }));
            }
            Command::End(ending) => self.end(ending, kernel, now),
        }
        self.send_adverts(kernel, now);
    }

    fn end(&mut self, ending: Ending, kernel: &mut impl Transmitter, now: Moment) {
        self.report(|_| true);
        for router in &mut self.routers {
            router.end(ending, &mut self.shared, now);
        }
        self.send_adverts(kernel, now);
        self.routers.retain(Router::awaits_successor);
        self.index();
        self.ending = true;
        self.unanswered += 1;
    }

    fn update(&mut self, update: Update, kernel: &mut impl Transmitter, now: Moment) {
        let Update { attachment, assignments, removed, .. } = update;
        self.unanswered += 1;
        if !removed.is_empty() {
            for router in self.routers.iter_mut().filter(|router| removed.contains(&router.job.id)) {
                router.end(Ending::Release, &mut self.shared, now);
            }
            self.send_adverts(kernel, now);
            self.routers.retain(|router| !removed.contains(&router.job.id));
        }
        self.shared.link = attachment.as_ref().map_or(0, |attachment| attachment.index);
        let reopened = kernel.attach(attachment);
        for job in assignments {
            self.assign(job, kernel);
        }
        if reopened {
            for place in 0..self.routers.len() {
                self.assign(self.routers[place].job.clone(), kernel);
            }
        }
        self.index();
    }

    fn index(&mut self) {
        let entry = |(place, router): (usize, &Router)| VridEntry { vrid: router.job.spec.vrid.get(), place };
        self.by_vrid = self.routers.iter().enumerate().map(entry).collect();
        self.by_vrid.sort_by_cached_key(|entry| usize::from(entry.vrid));
        self.by_address.clear();
        for (place, router) in self.routers.iter().enumerate() {
            self.by_address.extend(router.job.spec.advertised.iter().map(|&address| (address, place)));
        }
    }

    /// An instance that cannot listen is at fault, so that it never promotes itself.
    fn assign(&mut self, job: Assignment, kernel: &mut dyn Kernel) {
        let may_send = job.condition.fault.is_none() || job.epoch > 0;
        let opened = if may_send { kernel.listen(&job.spec) } else { Ok(()) };
        // Joining a group waits for the kernel's lock on all links. No master could be heard meanwhile.
        let now = kernel.now();
        let deaf = opened.err().map(|error| format!("cannot listen on {}: {}", self.name(), describe(&error)));
        match self.routers.binary_search_by_key(&job.id, |router| router.job.id) {
            Ok(place) => self.routers[place].assign(job, deaf, &mut self.shared, now),
            Err(place) => {
                // Most interfaces have one instance, and a vector would make room for four.
                if self.routers.is_empty() {
                    self.routers.reserve_exact(1);
                }
                self.routers.insert(place, Router::new(job, deaf, &mut self.shared, now));
            }
        }
    }
}
