//! Dates in UTC.

use std::time::Duration;

/// As in `2026-03-01T142500Z`. Some file systems allow no colon.
pub(crate) fn utc_date(since_1970: Duration) -> String {
    let (date, time) = date_and_time(since_1970);
    format!("{date}T{}Z", time.replace(':', ""))
}

/// As in `2026-03-01 14:25:00.250 UTC`.
pub(crate) fn utc_time(since_1970: Duration) -> String {
    let (date, time) = date_and_time(since_1970);
    format!("{date} {time}.{:03} UTC", since_1970.subsec_millis())
}

fn date_and_time(since_1970: Duration) -> (String, String) {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let seconds = since_1970.as_secs() % 86_400;
    let days = since_1970.as_secs() / 86_400;
    let mut year = 1970 + 400 * (days / DAYS_IN_400_YEARS);
    let mut month = 1;
    let mut day = days % DAYS_IN_400_YEARS;
    while let Some(rest) = day.checked_sub(days_in(year, month)) {
        day = rest;
        year += month / 12;
        month = month % 12 + 1;
    }
    let time = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    (format!("{year}-{month:02}-{:02}", day + 1), time)
}

fn days_in(year: u64, month: u64) -> u64 {
    let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    match month {
        2 => 28 + u64::from(is_leap),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_calendar() {
        for (seconds, date) in [
            (0, "1970-01-01T000000Z"),
            (951_868_799, "2000-02-29T235959Z"),
            (1_798_761_599, "2026-12-31T235959Z"),
            (4_107_542_400, "2100-03-01T000000Z"),
            (253_402_300_799, "9999-12-31T235959Z"),
        ] {
            assert_eq!(utc_date(Duration::from_secs(seconds)), date);
        }
    }
}
