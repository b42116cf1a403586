"""How loose can rho be? Lazy errors show what it saves, and adversarial ones what it can cost at worst."""

import ftdrl

if __name__ == "__main__":
    for errors in ("lazy", "adversarial"):
        found = ftdrl.study(
            "rho", "classification", values=[1e-3, 0.1, 10], seeds=2, options={"rounds": 200, "dim": 20}, errors=errors
        )
        print(f"{errors}:\n{found}\n")
