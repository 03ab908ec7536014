fn main() {
    print!("{}", tunnel_operator::crd());
}
