//! Splits a database URL. No error quotes it, since a mistyped one can put its password anywhere.

use percent_encoding::percent_decode_str;

use crate::{ConnectError, fault::reject};

const ESCAPE_HINT: &str = "write a password's @ / ? # % as %40 %2F %3F %23 %25";

/// It has no `Debug`, so that the password cannot reach a log.
#[derive(Default)]
pub(crate) struct Url {
    pub scheme: String,
    pub user: Option<String>,
    pub password: Option<String>,
    /// An entry is empty where the URL leaves it to the default.
    pub hosts: Vec<String>,
    pub ports: Vec<Option<u16>>,
    pub database: Option<String>,
    pub options: Vec<(String, String)>,
    /// An unescaped `?` or `&` may have made options of a password's tail, so none may be named.
    pub query_may_hold_password: bool,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, ConnectError> {
        let (scheme, rest) = text
            .split_once("://")
            .ok_or_else(|| malformed("it has no scheme"))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        if path.contains('@') {
            return Err(malformed("it has an @ after a /"));
        }
        let addresses = address.split(',').map(split_port);
        let (hosts, ports): (Vec<_>, Vec<_>) = addresses.collect::<Result<_, _>>()?;
        let mut url = Self {
            scheme: scheme.to_ascii_lowercase(),
            user: decode(user)?,
            password: decode(password)?,
            database: decode(path)?,
            query_may_hold_password: query.contains('@') || query.contains("password="),
            ..Self::default()
        };
        url.set("host", decode(&hosts.join(","))?)?;
        url.set("port", Some(ports.join(",")))?;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let option = pair
                .split_once('=')
                .filter(|(key, _)| is_parameter_name(key));
            let (key, value) =
                option.ok_or_else(|| malformed("what follows its ? is not name=value"))?;
            url.set(key, decode(value)?)?;
        }
        Ok(url)
    }

    fn set(&mut self, key: &str, value: Option<String>) -> Result<(), ConnectError> {
        let entries = || value.iter().flat_map(|list| list.split(','));
        match key {
            "user" => self.user = value,
            "password" => self.password = value,
            "host" => self.hosts = entries().map(Into::into).collect(),
            "port" => self.ports = entries().map(parse_port).collect::<Result<_, _>>()?,
            "dbname" => self.database = value,
            _ => self
                .options
                .extend(value.map(|value| (key.to_owned(), value))),
        }
        Ok(())
    }

    /// Sets a parameter that the URL has left out.
    pub fn set_default(&mut self, key: &str, value: String) -> Result<(), ConnectError> {
        let is_set = match key {
            "user" => self.user.is_some(),
            "password" => self.password.is_some(),
            "host" => !self.hosts.is_empty(),
            "port" => self.ports.iter().any(Option::is_some),
            "dbname" => self.database.is_some(),
            _ => self.options.iter().any(|(name, _)| name == key),
        };
        match is_set || value.is_empty() {
            true => Ok(()),
            false => self.set(key, Some(value)),
        }
    }

    /// For a database whose URL cannot list hosts.
    pub fn only_host(&self) -> Result<(Option<String>, Option<u16>), ConnectError> {
        if self.hosts.len() > 1 || self.ports.len() > 1 {
            return reject("the URL must name one host; only a PostgreSQL URL may list several");
        }
        let port = self.ports.first().copied().flatten();
        Ok((self.hosts.first().cloned(), port))
    }

    /// Removes an option, so that what is left at the end is unknown.
    pub fn take(&mut self, key: &str) -> Option<String> {
        let taken = self.options.extract_if(.., |(name, _)| name == key);
        taken.last().map(|(_, value)| value)
    }
}

pub(crate) fn is_parameter_name(key: &str) -> bool {
    key.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

fn split_port(address: &str) -> Result<(&str, &str), ConnectError> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    let (host, rest) = bracketed
        .split_once(']')
        .ok_or_else(|| malformed("a [ is not closed"))?;
    Ok((host, rest.strip_prefix(':').unwrap_or(rest)))
}

fn parse_port(text: &str) -> Result<Option<u16>, ConnectError> {
    let port = (!text.is_empty()).then(|| text.parse());
    port.transpose()
        .map_err(|_| malformed("its port is not a number up to 65535"))
}

fn decode(text: &str) -> Result<Option<String>, ConnectError> {
    let decoded = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| malformed("a %-escape in it is not UTF-8"))?;
    Ok((!decoded.is_empty()).then(|| decoded.into_owned()))
}

fn malformed(problem: &str) -> ConnectError {
    ConnectError::new(format!("the URL is malformed: {problem}; {ESCAPE_HINT}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_may_be_escaped_or_hold_a_bare_at_sign() {
        for (written, meant) in [("p%40%2F%3A%25é", "p@/:%é"), ("p@ss:w#rd", "p@ss:w#rd")] {
            let url = Url::parse(&format!("postgresql://u:{written}@[::1]:7/d?a=b%20c")).unwrap();
            assert_eq!(url.password.as_deref(), Some(meant));
            assert_eq!(url.only_host().unwrap(), (Some("::1".into()), Some(7)));
            assert_eq!(url.options, [("a".to_owned(), "b c".to_owned())]);
        }
    }

    #[test]
    fn each_listed_host_has_its_own_port() {
        let url = Url::parse("postgres://a,[::1]:7,%2Frun:8,:9/d").unwrap();
        assert_eq!(url.hosts, ["a", "::1", "/run", ""]);
        assert_eq!(url.ports, [None, Some(7), Some(8), Some(9)]);
    }

    #[test]
    fn a_password_that_breaks_the_url_is_refused_and_not_shown() {
        for password in [
            "hunter/2",
            "12/hunter",
            "hunter?2",
            "12?hunter",
            "hunter%ff",
        ] {
            let error = Url::parse(&format!("postgres://u:{password}@h/d"))
                .err()
                .unwrap();
            assert!(!error.to_string().contains("hunter"), "{error}");
        }
    }
}
