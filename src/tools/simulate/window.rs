//! Planning window lengths, and the timer that closes simulated planning windows.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::util::quantity::parse_duration;

/// The length of a planning window, as a request count or a duration. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WindowLength {
    /// A request count, summed over all nodes.
    Requests(u64),
    Time(Duration),
}

impl Default for WindowLength {
    fn default() -> Self {
        Self::Requests(30_000)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a window; give a count of requests like 30000, or a duration like 60s")]
pub(crate) struct InvalidWindow(String);

impl FromStr for WindowLength {
    type Err = InvalidWindow;

    fn from_str(text: &str) -> Result<Self, InvalidWindow> {
        // A number with no unit is a request count, so `0.5` must not parse as half a second.
        let window = match text.trim().parse::<f64>() {
            Ok(count) => {
                (count >= 1.0 && count.fract() == 0.0).then_some(Self::Requests(count as u64))
            }
            Err(_) => parse_duration(text).ok().filter(|time| !time.is_zero()).map(Self::Time),
        };
        window.ok_or_else(|| InvalidWindow(text.to_owned()))
    }
}

impl fmt::Display for WindowLength {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Requests(count) => write!(f, "{count}"),
            Self::Time(time) => humantime::format_duration(time).fmt(f),
        }
    }
}

pub(super) struct WindowTimer {
    window: WindowLength,
    requests: u64,
    first_time: Option<f64>,
    number: u64,
}

impl WindowTimer {
    pub fn new(window: WindowLength) -> Self {
        Self { window, requests: 0, first_time: None, number: 0 }
    }

    /// Whether a planning window ends before `time`. Consecutive idle windows count as one.
    pub fn should_close_window(&mut self, time: f64) -> bool {
        let number = match self.window {
            WindowLength::Requests(count) => self.requests / count,
            WindowLength::Time(length) => {
                let elapsed = time - *self.first_time.get_or_insert(time);
                (elapsed / length.as_secs_f64()) as u64
            }
        };
        self.requests += 1;
        let closes = number > self.number;
        self.number = self.number.max(number);
        closes
    }
}
