#!/bin/sh
# Makes the certificates for mutual TLS between Dask's nodes, and one for the service's HTTPS.
#
#   cluster/make-certificates.sh [FOLDER [NAME...]]
#
# FOLDER gets scheduler/, worker/, client/ and https/. Each holds authority.pem, and identity.pem,
# which has a private key. The NAMEs are the host names or IP addresses for HTTPS, beside loopback.
# The authority's key is not kept, so nobody can add a node's certificate later.
set -eu
folder=${1:-"$(dirname "$0")/certificates"}
[ $# -eq 0 ] || shift
days=825

if [ -n "$(ls -A "$folder" 2>/dev/null)" ]; then
    echo "$folder is not empty. Remove it to make new certificates, or name another folder." >&2
    exit 2
fi

names=DNS:localhost,IP:127.0.0.1,IP:::1
for name in "$@"; do
    case $name in
        *[!0-9A-Za-z.:*-]*) echo "$name is not a host name or an IP address." >&2; exit 2 ;;
        *:*) names=$names,IP:$name ;;
        *[!0-9.]*) names=$names,DNS:$name ;;
        *) names=$names,IP:$name ;;
    esac
done

umask 077
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

quietly() { "$@" 2>"$work/log" || { cat "$work/log" >&2; exit 1; }; }
new_key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"

quietly openssl req -x509 $new_key -keyout "$work/authority.key" -out "$work/authority.pem" \
    -days $days -subj "/CN=rbfdask authority" -addext keyUsage=critical,keyCertSign

for role in scheduler worker client https; do
    # The certificate for HTTPS must not open the cluster.
    [ $role = https ] && uses=serverAuth || uses=serverAuth,clientAuth
    printf '%s\n' basicConstraints=critical,CA:FALSE keyUsage=critical,digitalSignature \
        authorityKeyIdentifier=keyid "extendedKeyUsage=$uses" "subjectAltName=$names" >"$work/uses"
    quietly openssl req $new_key -keyout "$work/key" -out "$work/request" -subj "/CN=rbfdask $role"
    quietly openssl x509 -req -in "$work/request" -out "$work/certificate" -extfile "$work/uses" \
        -CA "$work/authority.pem" -CAkey "$work/authority.key" -CAcreateserial -days $days
    mkdir -p "$folder/$role"
    cat "$work/certificate" "$work/key" >"$folder/$role/identity.pem"
    cp "$work/authority.pem" "$folder/$role/"
done
echo "Made certificates in $folder, valid for $days days."
