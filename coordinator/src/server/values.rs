//! Parsers for option values. No error quotes its input, which may be a misplaced password.

use std::{
    env,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    num::NonZeroU16,
    ops::RangeInclusive,
    path::PathBuf,
    time::Duration,
};

use clap::builder::{PathBufValueParser, TypedValueParser};
use tonic::transport::Uri;

use crate::{observability::LogFormat, sources::DatabaseUrl, text::is_plain_word};

/// A longer time is a mistake, and may overflow a timer.
const ONE_YEAR: Duration = Duration::from_secs(366 * 24 * 60 * 60);

pub fn database_url(text: &str) -> Result<DatabaseUrl, &'static str> {
    let text = text.trim();
    let Some((before_host, _)) = text.split_once("://") else {
        return Err("expected a URL like postgres://USER:PASSWORD@HOST:PORT/DATABASE");
    };
    // Passwords and query strings hold `=` too, so only one before the scheme ends a name.
    let (name, url) = match before_host.find('=') {
        Some(at) => (text[..at].trim(), text[at + 1..].trim()),
        None => ("primary", text),
    };
    if !is_plain_word(name) {
        return Err("the NAME in NAME=URL must be made of letters, digits, '_' and '-'");
    }
    Ok(DatabaseUrl {
        name: name.to_owned(),
        url: url.to_owned(),
    })
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text.trim()) {
        Ok(Duration::ZERO) => Err("must be longer than zero"),
        Ok(duration) if duration <= ONE_YEAR => Ok(duration),
        Ok(_) | Err(humantime::DurationError::NumberOverflow) => Err("must be at most a year"),
        Err(_) => Err("expected a duration with its unit, like 200ms, 30s or 5m"),
    }
}

pub fn duration_or_zero(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text.trim()) {
        Ok(Duration::ZERO) => Ok(Duration::ZERO),
        _ => duration(text),
    }
}

pub fn log_format(text: &str) -> Result<LogFormat, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("expected text or json"),
    }
}

pub fn count(range: RangeInclusive<usize>) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| match text.trim().parse() {
        Ok(count) if range.contains(&count) => Ok(count),
        _ => Err(format!(
            "expected a whole number from {} to {}",
            range.start(),
            range.end()
        )),
    }
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    let text = text.trim();
    let unit_start = text.find(|c: char| !c.is_ascii_digit());
    let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
    let shift = ["b", "kib", "mib", "gib"]
        .iter()
        .position(|known| known.eq_ignore_ascii_case(unit.trim()));
    let factor = if unit.is_empty() {
        Some(1)
    } else {
        shift.map(|shift| 1_usize << (10 * shift))
    };
    number
        .parse::<usize>()
        .ok()
        .and_then(|number| number.checked_mul(factor?))
        .filter(|bytes| (1 << 10..=1 << 30).contains(bytes))
        .ok_or("expected a size from 1KiB to 1GiB, like 64MiB")
}

/// No shell expands the `~` of a path in the config file, or of one after `--flag=`.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path,
    })
}

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    const EXPECTED: &str = "expected a HOST:PORT of this machine, like 127.0.0.1:50051";
    // Keeps a misplaced URL's password away from the resolver.
    if text.contains(['/', '@']) {
        return Err(EXPECTED);
    }
    let addresses = text.trim().to_socket_addrs().map_err(|_| EXPECTED)?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or(EXPECTED)
}

/// An IPv6 host may lack its brackets, as in `$(POD_IP):50051`.
pub fn advertised_address(text: &str) -> Result<String, &'static str> {
    const EXPECTED: &str = "expected the HOST:PORT at which other nodes reach this one";
    let (host, port) = text.trim().rsplit_once(':').ok_or(EXPECTED)?;
    let port = port.parse::<NonZeroU16>().map_err(|_| EXPECTED)?;
    let is_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if !ip.is_unspecified() => Ok(SocketAddr::new(ip, port.get()).to_string()),
        Err(_) if (1..=253).contains(&host.len()) && host.chars().all(is_name) => {
            Ok(format!("{host}:{port}"))
        }
        _ => Err(EXPECTED),
    }
}

pub fn endpoint(text: &str) -> Result<String, &'static str> {
    const EXPECTED: &str = "expected an address like http://127.0.0.1:50051";
    let uri: Uri = text.trim().parse().map_err(|_| EXPECTED)?;
    let address = uri.authority().ok_or(EXPECTED)?;
    // A port that is no number would silently become the scheme's own.
    let is_whole = address.port().is_some() || address.host() == address.as_str();
    match uri.scheme_str().unwrap_or("http") {
        scheme @ ("http" | "https") if is_whole && !address.as_str().contains('@') => {
            Ok(format!("{scheme}://{address}"))
        }
        _ => Err(EXPECTED),
    }
}

pub fn plain_endpoint(text: &str) -> Result<String, &'static str> {
    let is_plain = |endpoint: &String| endpoint.starts_with("http://");
    Some(endpoint(text)?)
        .filter(is_plain)
        .ok_or("expected an http:// address; the demo does not use TLS")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_equals_sign_before_the_scheme_names_a_database() {
        let url = "postgres://u:a=b@h/d?sslmode=disable&x=http://y";
        let unnamed = database_url(url).unwrap();
        assert_eq!((&*unnamed.name, &*unnamed.url), ("primary", url));
        let named = database_url(&format!("orders={url}")).unwrap();
        assert_eq!((&*named.name, &*named.url), ("orders", url));
        assert!(database_url(&format!("={url}")).is_err());
        assert!(database_url("host=h password=p").is_err());
    }

    #[test]
    fn a_duration_needs_a_unit_and_lies_between_zero_and_a_year() {
        assert_eq!(duration("1m 30s"), Ok(Duration::from_secs(90)));
        assert_eq!(duration("200ms"), Ok(Duration::from_millis(200)));
        assert!(duration("1year").is_ok());
        for bad in ["30", "0", "0s", "-1s", "367d", "99999999999999999999s", ""] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_endpoint_may_leave_out_its_scheme() {
        assert_eq!(endpoint("localhost:1").unwrap(), "http://localhost:1");
        assert_eq!(endpoint("http://[::1]:1/").unwrap(), "http://[::1]:1");
        assert!(endpoint("http://u:p@localhost:1").is_err());
        assert_eq!(endpoint("https://localhost").unwrap(), "https://localhost");
        assert!(endpoint("localhost:99999").is_err());
        assert!(plain_endpoint("https://localhost:1").is_err());
    }
}
