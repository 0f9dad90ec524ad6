//! `interface_up_down_delays`.

use std::time::Duration;

use crate::config::args::{Args, Context, Parsed, parse_seconds};
use crate::config::diagnostic::warning;
use crate::config::source::Position;
use crate::model::config::LinkDelay;

const LONGEST: Duration = Duration::from_secs(255);

pub fn read(args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        let delay = |text: &str| parse_seconds(text).filter(|delay| *delay <= LONGEST);
        let interface = entry.interface()?;
        let down = entry.value("a delay of 0 to 255 seconds", delay)?;
        let up = entry.take_if(delay).unwrap_or(down);
        let delays = &mut entry.context.config.link_delays;
        delays.retain(|earlier| earlier.interface != interface);
        delays.push(LinkDelay { interface, down, up });
        Ok(())
    })
}

/// A master whose own link is down must have let go before its backup takes over.
pub fn fit(Context { config, findings, .. }: &mut Context<'_>) {
    for delay in &mut config.link_delays {
        let users = config.instances.iter().filter(|spec| {
            spec.ipvlan.as_ref().map(|ipvlan| &ipvlan.base).or(spec.interface.as_ref()) == Some(&delay.interface)
        });
        let most = users.map(|spec| spec.interval * (spec.options.down_adverts - 1).into()).min();
        if let Some(most) = most.filter(|most| delay.down > *most) {
            delay.down = most;
            let cause = format!(
                "the down delay of {} becomes {} s, or there would be two masters",
                delay.interface,
                most.as_secs_f64()
            );
            findings.add(Position::WHOLE_FILE, warning(cause, "shorten it in interface_up_down_delays"));
        }
    }
}
