//! The lines that put the server behind a reverse proxy.

use std::net::{Ipv4Addr, SocketAddr};

use crate::config::Settings;
use crate::config::base_url::BaseUrl;

const KNOWN: [&str; 7] = ["caddy", "nginx", "openresty", "apache2", "httpd", "haproxy", "traefik"];

pub fn is_known(program: &str) -> bool {
    KNOWN.contains(&program)
}

/// Each has the proxy name the visitor itself, and keeps links out of its access log.
pub fn lines(holder: Option<&str>, settings: &Settings) -> String {
    let urls = [Some(&settings.base_url), settings.ipv4_url.as_ref(), settings.ipv6_url.as_ref()];
    let names: Vec<&str> = urls.into_iter().flatten().filter_map(BaseUrl::name).collect();
    let (name, all, port) = (names.first().copied().unwrap_or_default(), names.join(" "), settings.base_url.port());
    let server = match settings.listen {
        any if any.ip().is_unspecified() => SocketAddr::new(Ipv4Addr::LOCALHOST.into(), any.port()),
        one => one,
    };
    let program = holder.unwrap_or_default();
    match program {
        "caddy" => format!(
            "Add this to /etc/caddy/Caddyfile, and run `systemctl reload caddy`:\n\n\
             {} {{\n\treverse_proxy {server}\n}}\n",
            names.iter().map(|name| format!("{name}:{port}").replace(":443", "")).collect::<Vec<_>>().join(", ")
        ),
        "nginx" | "openresty" => format!(
            "Add this to nginx, with a certificate for {name} such as certbot gets, and run `systemctl reload {program}`:

server {{
    listen {port} ssl;
    listen [::]:{port} ssl;
    server_name {all};
    ssl_certificate /etc/letsencrypt/live/{name}/fullchain.pem;
    ssl_certificate_key /etc/letsencrypt/live/{name}/privkey.pem;
    access_log off;
    location / {{
        proxy_pass http://{server};
        proxy_set_header Host $http_host;
        proxy_set_header X-Forwarded-For $remote_addr;
    }}
}}
"
        ),
        "apache2" | "httpd" => format!(
            "Add this to Apache, with the modules ssl and proxy_http and a certificate for {name} such as certbot gets, \
             and run `systemctl reload {program}`:

<VirtualHost *:{port}>
    ServerName {name}
    ServerAlias {all}
    SSLEngine on
    SSLCertificateFile /etc/letsencrypt/live/{name}/fullchain.pem
    SSLCertificateKeyFile /etc/letsencrypt/live/{name}/privkey.pem
    CustomLog /dev/null common
    ProxyPreserveHost on
    ProxyPass / http://{server}/ flushpackets=on
</VirtualHost>
"
        ),
        "haproxy" => format!(
            "Add the first line to the HTTPS frontend, which needs a certificate for {name}, and the rest at the end. \
             Then run `systemctl reload haproxy`:

    use_backend tyler if {{ req.hdr(host),host_only -i {all} }}

backend tyler
    mode http
    http-request set-log-level silent
    http-request set-header X-Forwarded-For %[src]
    server tyler {server}
"
        ),
        "traefik" => format!(
            "Add this to Traefik's dynamic configuration, with the name of your certificate resolver:

http:
  routers:
    tyler:
      rule: {}
      service: tyler
      tls: {{ certResolver: letsencrypt }}
  services:
    tyler:
      loadBalancer: {{ servers: [{{ url: \"http://{server}\" }}] }}
",
            names.iter().map(|name| format!("Host(`{name}`)")).collect::<Vec<_>>().join(" || ")
        ),
        _ => format!(
            "Have your proxy serve {} over HTTPS, pass every request to http://{server}, and put the visitor's \
             address last in {}.{}\n",
            names.join(" and "),
            settings.addresses.header,
            if holder.is_none() { " If there is no proxy any more, add --acme to this command." } else { "" }
        ),
    }
}
