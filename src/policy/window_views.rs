//! View counts since this node started, and within the current planning window.

#[derive(Default)]
pub(super) struct WindowViews {
    /// The number of views by this node's own viewers.
    own: u64,
    /// The number of views by the siblings' viewers.
    siblings: u64,
    /// The values of `own` and `siblings` when the last planning window closed.
    at_close: (u64, u64),
    /// Whether the last planning window had views, and therefore decayed the view counts.
    had_views: bool,
}

impl WindowViews {
    pub fn own_view_count(&self) -> u64 {
        self.own
    }

    pub fn own_window_views(&self) -> u64 {
        self.own - self.at_close.0
    }

    pub fn record_own_view(&mut self) {
        self.own += 1;
    }

    pub fn record_sibling_views(&mut self, views: u64) {
        self.siblings = self.siblings.wrapping_add(views);
    }

    /// Closes the planning window, and returns whether it had any views.
    pub fn close_window(&mut self) -> bool {
        let totals = (self.own, self.siblings);
        self.had_views = std::mem::replace(&mut self.at_close, totals) != totals;
        self.had_views
    }

    /// Assigns a plan's new sibling views to the closed window, so an idle window causes no decay.
    pub fn backdate_sibling_views(&mut self) {
        if self.had_views {
            self.at_close.1 = self.siblings;
        }
    }
}
