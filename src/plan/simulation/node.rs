//! One router: its host, its supervisor and init system, and the platform that has it reload.

use std::sync::Arc;
use std::time::Duration;

use super::errands::Host;
use super::kernel::{BASE, Kernel, Maker, Sysctl};
use super::operator::{Operator, Order};
use super::site::{INTERFACE, OWNER, Site};
use super::verdict::{self, Symptom};
use super::worker::{Outward, Worker};
use super::{Context, Sabotage};
use crate::control::{self, Reply};
use crate::model::protocol::RequestId;
use crate::model::status::Status;
use crate::plan::{Departure, Event, Launch, Start};
use crate::sys::clock::Moment;
use crate::sys::ip::Prefix;

pub const SYSCTLS: [&str; 4] = ["accept_local", "arp_announce", "arp_ignore", "promote_secondaries"];

pub struct Node {
    pub number: usize,
    pub host: Host,
    pub operator: Operator,
    pub worker: Option<Worker>,
    /// How and when the next worker starts.
    next_start: Option<(Start, Moment)>,
    /// `-V` and `-I`.
    keeps_at_stop: bool,
    is_ready: bool,
    /// Until then, the supervisor gives up after a crash.
    has_run: bool,
    is_stopping: bool,
    /// The worker is the first after a restart.
    is_restarting: bool,
    is_shut_down: bool,
    owes_sighup: bool,
    /// The file has been edited, and nobody has been told that it is loaded. The platform tries again then.
    reload_at: Option<Moment>,
    edited_at: Moment,
    asked_at: Moment,
    pub status: Option<Arc<Status>>,
}

pub fn sysctl_path(name: &str) -> String {
    format!("ipv4/conf/{INTERFACE}/{name}")
}

impl Node {
    pub fn new(number: usize, site: &Site, context: &mut Context) -> Node {
        let mut host = Host::default();
        host.kernel = Kernel::new(number);
        host.file = site.text(number);
        if number == 0 && context.random.chance(50) {
            host.kernel.put_address(BASE, Prefix { ip: Site::vip(OWNER), length: 24 }, Maker::Host, Moment::NEVER);
        }
        for name in SYSCTLS {
            let chosen = [0, 0, 1, 2][context.random.below(4) as usize];
            host.kernel.sysctls.insert(sysctl_path(name), Sysctl { value: chosen, chosen });
        }
        Node {
            number,
            host,
            operator: Operator::new(),
            worker: None,
            next_start: Some((Start::First, context.within_ms(1000))),
            keeps_at_stop: false,
            is_ready: false,
            has_run: false,
            is_stopping: false,
            is_restarting: false,
            is_shut_down: false,
            owes_sighup: false,
            reload_at: None,
            edited_at: context.now,
            asked_at: context.now,
            status: None,
        }
    }

    pub fn deadline(&self) -> Moment {
        let others = [self.next_start.map(|(_, at)| at), self.worker.as_ref().map(Worker::deadline), self.reload_at];
        others.into_iter().flatten().fold(self.host.kernel.next_expiry(), Moment::min)
    }

    /// Whether it runs what its file says, and has had time to catch up.
    pub fn is_at_rest(&self, now: Moment) -> bool {
        let is_idle = self.is_ready && !self.is_stopping && self.worker.as_ref().is_some_and(Worker::is_idle);
        is_idle && !self.owes_sighup && self.reload_at.is_none() && now - self.edited_at > Duration::from_secs(1)
    }

    pub fn receive(&mut self, packet: Vec<u8>, context: &Context) {
        if let Some(worker) = &mut self.worker
            && self.host.kernel.is_up()
            && context.sabotage != Sabotage::NoAdverts
        {
            worker.receive(&packet, &mut self.host, context.now);
        }
    }

    pub fn step(&mut self, context: &mut Context) -> Result<(), Symptom> {
        self.host.kernel.expire(context.now);
        if let Some((start, _)) = self.next_start.take_if(|(_, at)| *at <= context.now) {
            self.start_worker(start, context);
        }
        if self.reload_at.is_some_and(|at| at <= context.now) {
            self.reload_at = Some(context.now + Duration::from_secs(1));
            let order = if context.random.chance(30) { Order::Restart } else { Order::Reload };
            self.order(order, context);
        }
        if let Some(worker) = &mut self.worker {
            context.node = self.number;
            worker.step(&mut self.host, context);
            for news in std::mem::take(&mut worker.outward) {
                self.hear(news, context)?;
            }
        }
        self.notice_kernel(context);
        self.host.kernel.trespass.take().map_or(Ok(()), |what| Err(Symptom::ForeignRemoved(what)))
    }

    pub fn notice_kernel(&mut self, context: &mut Context) {
        if let Some(worker) = self.worker.as_mut().filter(|_| !self.host.kernel.changes.is_empty()) {
            worker.wake(context);
        }
    }

    fn start_worker(&mut self, start: Start, context: &mut Context) {
        context.node = self.number;
        context.trace(format_args!("a worker starts: {start:?}"));
        self.is_restarting = start == Start::Restart;
        if start == Start::First {
            self.keeps_at_stop = context.is_stormy && context.random.chance(25);
            self.host.told.clear();
        }
        let launch = Launch { start, keep_vrrp: self.keeps_at_stop, keep_lvs: self.keeps_at_stop, ..Launch::default() };
        let mut worker = Worker::start(launch, &mut self.host, context);
        if self.is_stopping {
            worker.post(Event::Stop, context);
        } else if self.owes_sighup {
            worker.post(Event::Reload, context);
        }
        self.worker = Some(worker);
    }

    fn hear(&mut self, news: Outward, context: &mut Context) -> Result<(), Symptom> {
        match news {
            _ if self.worker.is_none() => {}
            Outward::Running => self.has_run = true,
            Outward::Ready => self.is_ready = true,
            Outward::Reloaded => self.owes_sighup = false,
            Outward::Reply(Reply::Status(status)) => self.status = Some(status),
            Outward::Reply(Reply::Answer(answer)) => {
                context.trace(format_args!("answer to {:?}: {:?}", self.operator.awaited, answer.error));
                let order = self.operator.awaited.take().ok_or(Symptom::UnaskedAnswer)?;
                if answer.error.is_none() {
                    let is_of_this_file = self.asked_at >= self.edited_at;
                    self.reload_at.take_if(|_| is_of_this_file && matches!(order, Order::Reload));
                    self.operator.hear_success(order);
                }
            }
            Outward::Crashed => self.crash(context),
            Outward::Departed(Departure::Restart) => {
                let start = if self.is_stopping { Start::Warm } else { Start::Restart };
                self.replace_worker(start, context.within_ms(20));
            }
            Outward::Departed(Departure::Stopped) => {
                if !self.keeps_at_stop && self.worker.as_ref().is_some_and(Worker::is_idle) {
                    verdict::judge_kernel_is_clean(&self.host.kernel)?;
                }
                self.kill(context);
            }
            Outward::Departed(other) => return Err(Symptom::Departed(format!("{other:?}"))),
        }
        Ok(())
    }

    fn replace_worker(&mut self, start: Start, at: Moment) {
        self.worker = None;
        self.is_ready = false;
        self.operator.awaited = None;
        self.next_start = Some((start, at));
    }

    pub fn crash(&mut self, context: &mut Context) {
        if self.worker.is_none() {
            return;
        }
        context.trace(format_args!("the worker crashes"));
        self.owes_sighup |= self.is_restarting && !self.is_ready;
        if !self.has_run {
            self.kill(context);
        } else if context.random.chance(70) {
            self.replace_worker(Start::Warm, context.within_ms(5));
        } else {
            self.replace_worker(Start::Cold, context.within_ms(8000));
        }
    }

    /// Both processes end, and the init system starts the daemon afresh.
    pub fn kill(&mut self, context: &mut Context) {
        self.replace_worker(Start::First, context.within_ms(5000));
        self.is_stopping = false;
        self.has_run = false;
        self.owes_sighup = false;
        self.next_start.take_if(|_| self.is_shut_down);
    }

    pub fn stop(&mut self, context: &mut Context) {
        if let Some(worker) = &mut self.worker {
            self.is_stopping = true;
            worker.post(Event::Stop, context);
        }
    }

    /// A daemon that would keep its addresses is started once more without `-V`.
    pub fn prepare_for_calm(&mut self, context: &mut Context) {
        if self.keeps_at_stop {
            self.kill(context);
        }
    }

    pub fn stop_for_good(&mut self, context: &mut Context) {
        self.is_shut_down = true;
        self.stop(context);
    }

    /// It is dropped if nothing listens, or if the operator still waits for another.
    pub fn order(&mut self, order: Order, context: &mut Context) {
        if let Some(worker) = self.worker.as_mut().filter(|_| self.operator.awaited.is_none()) {
            context.node = self.number;
            context.trace(format_args!("order: {order:?}"));
            self.asked_at = context.now;
            worker.post(Event::Control(control::Event::Request(RequestId(0), self.operator.give(order))), context);
        }
    }

    pub fn ask_for_status(&mut self, context: &mut Context) {
        self.order(Order::Status, context);
    }

    pub fn edit(&mut self, site: &Site, context: &mut Context) {
        self.host.file = site.text(self.number);
        self.edited_at = context.now;
        self.operator.follow(site);
        if context.random.chance(50) {
            self.reload_at = Some(context.within_ms(500));
            return;
        }
        self.owes_sighup = true;
        if let Some(worker) = &mut self.worker {
            worker.post(Event::Reload, context);
        }
    }
}
