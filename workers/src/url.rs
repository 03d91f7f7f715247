//! Splits a database URL. No error quotes it, since a mistyped one can put its password anywhere.

use percent_encoding::percent_decode_str;

use crate::ConnectError;

const ESCAPE_HINT: &str = "write a password's @ / ? # % as %40 %2F %3F %23 %25";

/// It has no `Debug`, so that the password cannot reach a log.
#[derive(Default)]
pub(crate) struct Url {
    pub scheme: String,
    pub user: Option<String>,
    pub password: Option<String>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub database: Option<String>,
    pub options: Vec<(String, String)>,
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
        if address.contains(',') {
            return Err(ConnectError::new("the URL must name one host"));
        }
        let (host, port) = match address.strip_prefix('[') {
            Some(bracketed) => {
                let (host, rest) = bracketed
                    .split_once(']')
                    .ok_or_else(|| malformed("a [ is not closed"))?;
                (host, rest.strip_prefix(':').unwrap_or(rest))
            }
            None => address.split_once(':').unwrap_or((address, "")),
        };
        let mut url = Self {
            scheme: scheme.to_ascii_lowercase(),
            user: decode(user)?,
            password: decode(password)?,
            host: decode(host)?,
            port: parse_port(port)?,
            database: decode(path)?,
            options: Vec::new(),
        };
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let is_name = |key: &str| {
                key.bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
            };
            let option = pair.split_once('=').filter(|(key, _)| is_name(key));
            let (key, value) =
                option.ok_or_else(|| malformed("what follows its ? is not name=value"))?;
            let value = decode(value)?;
            match key {
                "user" => url.user = value,
                "password" => url.password = value,
                "host" => url.host = value,
                "port" => url.port = parse_port(&value.unwrap_or_default())?,
                "dbname" => url.database = value,
                _ => url
                    .options
                    .extend(value.map(|value| (key.to_owned(), value))),
            }
        }
        Ok(url)
    }

    /// Removes an option, so that what is left at the end is unknown.
    pub fn take(&mut self, key: &str) -> Option<String> {
        self.options
            .extract_if(.., |(name, _)| name == key)
            .last()
            .map(|(_, value)| value)
    }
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
            assert_eq!((url.host.as_deref(), url.port), (Some("::1"), Some(7)));
            assert_eq!(url.options, [("a".to_owned(), "b c".to_owned())]);
        }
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
